// The emulator's settings, counters and faults. The caller holds the driver's lock.
#pragma once
#include <map>
#include <string>
#include <vector>

#include "kernel.h"

// Mirrors `Settings` in settings.py, field for field.
struct Settings {
    u64 check, reverse, compute_capability, device_bytes, device_limit, pinned_limit;
};
extern Settings settings;

// These are never destroyed, because CuPy frees memory while the process exits.
inline auto& counters = *new std::map<std::string, u64>;
inline auto& faults = *new std::vector<std::string>;

void raise_peak(const std::string& counter, u64 value);
// Records a fault, and prints it the first time.
void fault(const std::string& kind, const std::string& place);
