// What all of the stand-in's entry points share. The names and numbers are those of CUDA's headers.
#pragma once
#include <mutex>

#include "../device/report.h"

enum Status {
    SUCCESS = 0,
    INVALID_VALUE = 1,
    OUT_OF_MEMORY = 2,
    INVALID_IMAGE = 200,
    INVALID_CONTEXT = 201,
    INVALID_HANDLE = 400,
    NOT_READY = 600,
    NOT_SUPPORTED = 801,
};

// One lock guards the whole emulator.
inline auto& driver_lock = *new std::recursive_mutex;

// Takes the lock for the length of a call, and counts the call.
struct Call {
    explicit Call(const char* name) { counters[std::string("calls/") + name]++; }
    std::lock_guard<std::recursive_mutex> held{driver_lock};
};

bool has_context();
void use_primary_context();

// A call to the runtime, unlike one to the driver, gives its thread a context if it has none.
struct RuntimeCall : Call {
    explicit RuntimeCall(const char* name) : Call(name) { use_primary_context(); }
};

#define API extern "C" Status

// Records something that the emulator lacks as a fault, so that it shows even if the caller ignores the status.
inline Status unsupported(const std::string& what) {
    fault("unsupported", what);
    return NOT_SUPPORTED;
}
