#include "report.h"

#include <algorithm>
#include <cstdio>

Settings settings;

void raise_peak(const std::string& counter, u64 value) {
    counters[counter] = std::max(counters[counter], value);
}

void fault(const std::string& kind, const std::string& place) {
    std::string message = kind + ": " + place;
    if (std::find(faults.begin(), faults.end(), message) != faults.end()) return;
    faults.push_back(message);
    std::fprintf(stderr, "FAULT %s\n", message.c_str());
}
