// Loads and launches kernels. The machine code is not run: hooks.py attaches a translation to each handle.
#include <dlfcn.h>

#include <cstring>

#include "../device/launch.h"
#include "calls.h"
#include "streams.h"

namespace {
constexpr u64 MAX_SHARED_BYTES = 48 << 10;

struct LaunchConfig {
    Dim3 grid, block;
    u32 dynamic_shared_bytes;
    void* stream;
    void* attributes;
    u32 attribute_count;
};

bool within_limits(const LaunchConfig& config, const Program& program) {
    u64 shared_bytes = config.dynamic_shared_bytes;
    for (const Extent* array = program.shared_arrays; array->size; array++) shared_bytes += array->size;
    auto [grid, block] = std::pair(config.grid, config.block);
    return grid.count() > 0 && grid.x <= INT32_MAX && grid.y <= 65535 && grid.z <= 65535 && block.count() > 0 &&
           block.count() <= program.max_threads && block.z <= 64 && shared_bytes <= MAX_SHARED_BYTES;
}
}  // namespace

API cuLibraryLoadData(void** library, const char* image, void*, void*, u32, void*, void*, u32) {
    Call call(__func__);
    if (std::memcmp(image, "\177ELF", 4)) return INVALID_IMAGE;
    *library = new char;
    return SUCCESS;
}

API cuLibraryUnload(void*) { return SUCCESS; }

API cuLibraryGetKernel(Kernel** kernel, void*, const char* name) {
    Call call(__func__);
    *kernel = new Kernel{name};
    return SUCCESS;
}

API cuKernelGetFunction(Kernel** function, Kernel* kernel) {
    *function = kernel;
    return SUCCESS;
}

// numba-cuda reads a kernel's registers and the like when it loads it. Only the machine code knows them.
API cuKernelGetAttribute(int* value, int, Kernel*, int) {
    *value = 0;
    return SUCCESS;
}

API cuFuncGetAttribute(int* value, int attribute, Kernel* kernel) {
    return cuKernelGetAttribute(value, attribute, kernel, 0);
}

API cuLaunchKernelEx(const LaunchConfig* config, Kernel* kernel, void** parameters, void**) {
    Call call(__func__);
    if (!has_context()) return INVALID_CONTEXT;
    if (!kernel->program) return unsupported("kernel " + kernel->name + ", which numba-cuda did not launch");
    if (config->attribute_count) return unsupported("cooperative or cluster launch of " + kernel->name);
    if (!within_limits(*config, *kernel->program)) return INVALID_VALUE;

    Launch launch{kernel, config->grid, config->block, config->dynamic_shared_bytes};
    for (const u32* size = kernel->program->parameter_sizes; *size; size++)
        std::memcpy(&launch.parameters.emplace_back(), *parameters++, *size);
    counters["launches"]++;
    enqueue(config->stream, [launch] { run(launch); });
    return SUCCESS;
}

// Returns null, or why the translation cannot be loaded.
extern "C" const char* emulator_attach(Kernel* kernel, const char* name, const char* ptx_path, const char* library_path,
                                       const ArrayParameter* arrays, u32 array_count) {
    void* library = dlopen(library_path, RTLD_NOW);
    if (!library) return dlerror();
    auto program = static_cast<const Program*>(dlsym(library, "program"));
    std::lock_guard held(driver_lock);
    *kernel = {name, ptx_path, program, {arrays, arrays + array_count}};
    return nullptr;
}
