// The names of statuses, which end up in the exceptions of CuPy and numba-cuda.
#include "calls.h"

namespace {
struct Wording {
    const char *driver_name, *runtime_name, *text;
};

Wording wording(Status status) {
    switch (status) {
        case SUCCESS: return {"CUDA_SUCCESS", "cudaSuccess", "no error"};
        case INVALID_VALUE: return {"CUDA_ERROR_INVALID_VALUE", "cudaErrorInvalidValue", "invalid argument"};
        case OUT_OF_MEMORY: return {"CUDA_ERROR_OUT_OF_MEMORY", "cudaErrorMemoryAllocation", "out of memory"};
        case INVALID_IMAGE: return {"CUDA_ERROR_INVALID_IMAGE", "cudaErrorInvalidKernelImage", "invalid image"};
        case INVALID_CONTEXT: return {"CUDA_ERROR_INVALID_CONTEXT", "cudaErrorDeviceUninitialized", "no context"};
        case INVALID_HANDLE: return {"CUDA_ERROR_INVALID_HANDLE", "cudaErrorInvalidResourceHandle", "invalid handle"};
        case NOT_READY: return {"CUDA_ERROR_NOT_READY", "cudaErrorNotReady", "not ready"};
        default: return {"CUDA_ERROR_NOT_SUPPORTED", "cudaErrorNotSupported", "the GPU emulator lacks this"};
    }
}
}  // namespace

API cuGetErrorName(Status status, const char** name) {
    *name = wording(status).driver_name;
    return SUCCESS;
}

API cuGetErrorString(Status status, const char** text) {
    *text = wording(status).text;
    return SUCCESS;
}

extern "C" const char* cudaGetErrorName(Status status) { return wording(status).runtime_name; }
extern "C" const char* cudaGetErrorString(Status status) { return wording(status).text; }
API cudaGetLastError() { return SUCCESS; }
