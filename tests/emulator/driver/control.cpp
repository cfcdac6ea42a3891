// What gpu.py calls to set up the emulator and read its findings.
#include "calls.h"
#include "streams.h"

extern "C" void emulator_configure(const Settings* wanted) {
    std::lock_guard held(driver_lock);
    settings = *wanted;
}

extern "C" void emulator_fault(const char* kind, const char* place) {
    std::lock_guard held(driver_lock);
    fault(kind, place);
}

// Finishes all queued work. Returns a line for each counter and each fault, and clears them.
extern "C" const char* emulator_take_report() {
    static std::string text;
    std::lock_guard held(driver_lock);
    synchronize_device();
    counters["syncs"]--;  // That one was not the program's.
    text.clear();
    for (auto& [name, value] : counters) text += name + "\t" + std::to_string(value) + "\n";
    for (auto& message : faults) text += "fault\t" + message + "\n";
    counters.clear();
    faults.clear();
    return text.c_str();
}
