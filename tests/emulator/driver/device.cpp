// The one device, its one context, and what they say about themselves.
#include <cstring>

#include "calls.h"

namespace {
constexpr int DRIVER_VERSION = 13000, MULTIPROCESSORS = 108;
const char NAME[] = "Emulated GPU";

int primary_context;  // Only its address matters.
thread_local std::vector<void*> contexts;

void* current_context() { return contexts.empty() ? nullptr : contexts.back(); }

void set_context(void* context) {
    if (!contexts.empty()) contexts.pop_back();
    if (context) contexts.push_back(context);
}

template <class T, class Value>
Status answer(T* result, Value value) {
    *result = value;
    return SUCCESS;
}

// The start of the runtime's cudaDeviceProp.
struct Properties {
    char name[256], identifiers[32];
    size_t global_bytes, shared_bytes_a_block;
    int registers_a_block, warp_size;
    size_t pitch;
    int threads_a_block, block_limits[3], grid_limits[3];
    size_t constant_bytes;
    int major, minor;
    size_t texture_alignments[2];
    int multiprocessors;
    char others[512];
};
}  // namespace

bool has_context() { return current_context(); }

void use_primary_context() {
    if (!has_context()) set_context(&primary_context);
}

API cuInit(u32) { return SUCCESS; }
API cuDriverGetVersion(int* version) { return answer(version, DRIVER_VERSION); }
API cuDeviceGetCount(int* count) { return answer(count, 1); }
API cuDeviceGet(int* device, int ordinal) { return ordinal == 0 ? answer(device, 0) : INVALID_VALUE; }

API cuDeviceGetName(char* name, int length, int) {
    std::strncpy(name, NAME, length);
    return SUCCESS;
}

API cuDeviceGetUuid(char* uuid, int) {
    std::memset(uuid, 0xee, 16);
    return SUCCESS;
}

API cuDeviceGetAttribute(int* value, int attribute, int) {
    Call call(__func__);
    switch (attribute) {
        case 1:  // Threads in a block,
        case 2:  // and along its x
        case 3:  // and y.
            return answer(value, 1024);
        case 4: return answer(value, 64);         // Threads along z.
        case 5: return answer(value, INT32_MAX);  // Blocks along x,
        case 6:                                   // y
        case 7: return answer(value, 65535);      // and z.
        case 8: return answer(value, 48 << 10);   // Shared bytes in a block.
        case 10: return answer(value, 32);        // Lanes in a warp.
        case 16: return answer(value, MULTIPROCESSORS);
        case 39: return answer(value, 2048);  // Threads on a multiprocessor.
        case 41: return answer(value, 1);     // Unified addressing.
        case 75: return answer(value, settings.compute_capability / 10);
        case 76: return answer(value, settings.compute_capability % 10);
        case 13:  // Clock rates of the processors
        case 36:  // and the memory, and
        case 87:  // the cost of double precision, none of which is emulated.
            return answer(value, 1);
        case 15:   // Features that the device lacks: overlap of copies,
        case 17:   // a time limit,
        case 20:   // exclusive use,
        case 69:   // textures,
        case 96:   // launches across devices,
        case 115:  // and the driver's own memory pools.
            return answer(value, 0);
        default: return unsupported("device attribute " + std::to_string(attribute));
    }
}

API cuDevicePrimaryCtxRetain(void** context, int) { return answer(context, &primary_context); }
API cuDevicePrimaryCtxRelease(int) { return SUCCESS; }
API cuStreamGetCtx(void*, void** context) { return answer(context, &primary_context); }
API cuCtxGetCurrent(void** context) { return answer(context, current_context()); }
API cuCtxGetDevice(int* device) { return has_context() ? answer(device, 0) : INVALID_CONTEXT; }

API cuCtxSetCurrent(void* context) {
    set_context(context);
    return SUCCESS;
}

API cuCtxPushCurrent(void* context) {
    contexts.push_back(context);
    return SUCCESS;
}

API cuCtxPopCurrent(void** context) {
    if (contexts.empty()) return INVALID_CONTEXT;
    if (context) *context = contexts.back();
    contexts.pop_back();
    return SUCCESS;
}

API cudaDriverGetVersion(int* version) { return cuDriverGetVersion(version); }
API cudaGetDeviceCount(int* count) { return cuDeviceGetCount(count); }
API cudaGetDevice(int* device) { return answer(device, 0); }
API cudaDeviceGetAttribute(int* value, int attribute, int device) { return cuDeviceGetAttribute(value, attribute, device); }

API cudaSetDevice(int device) {
    RuntimeCall call(__func__);
    return device == 0 ? SUCCESS : INVALID_VALUE;
}

API cudaGetDeviceProperties(Properties* properties, int) {
    Call call(__func__);
    *properties = {};
    std::strcpy(properties->name, NAME);
    properties->global_bytes = settings.device_bytes;
    properties->shared_bytes_a_block = 48 << 10;
    properties->warp_size = 32;
    properties->threads_a_block = 1024;
    properties->major = settings.compute_capability / 10;
    properties->minor = settings.compute_capability % 10;
    properties->multiprocessors = MULTIPROCESSORS;
    return SUCCESS;
}
