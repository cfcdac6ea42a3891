// One launch of a kernel. Blocks run one after another, and only one launch runs at a time.
#pragma once
#include <string>
#include <vector>

#include "kernel.h"

constexpr u32 WARP_SIZE = 32;
constexpr u32 MAX_THREADS = 1024;

// An array among a kernel's parameters, which numba passes as several of them.
struct ArrayParameter {
    u32 first, dimensions;
};

struct Kernel {
    std::string name, ptx_path;
    const Program* program = nullptr;
    std::vector<ArrayParameter> arrays;
};

struct Launch {
    const Kernel* kernel;
    Dim3 grid, block;
    u32 dynamic_shared_bytes;
    std::vector<u64> parameters;
};

void run(Launch launch);
// Records a fault at a line of the kernel that is running.
void kernel_fault(const char* kind, int line);
