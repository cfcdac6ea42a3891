// Copies and fills. As on a GPU, only a copy with pinned memory is fully asynchronous.
#include <cstring>

#include "../device/memory.h"
#include "allocations.h"
#include "calls.h"
#include "streams.h"

namespace {
bool within_bounds(const void* address, u64 size) {
    if (!on_device(address) || is_allocated(address, size)) return true;
    fault("out-of-bounds", "a copy or fill of " + std::to_string(size) + " bytes");
    return false;
}

// A download may hold uninitialised bytes, such as the unused end of a buffer. They arrive as poison.
void copy_now(void* target, const void* source, u64 size) {
    if (!within_bounds(target, size) || !within_bounds(source, size)) return;
    std::memmove(target, source, size);
    if (on_device(target) && on_device(source))
        std::memmove(state_of(target), state_of(source), size);
    else if (on_device(target))
        set_state(target, size, ByteState::written);
}
}  // namespace

API cudaMemcpyAsync(void* target, const char* source, size_t size, int, void* stream) {
    RuntimeCall call(__func__);
    std::string direction = !on_device(target) ? "download" : on_device(source) ? "device_move" : "upload";
    counters[direction + "s"]++;
    counters[direction + "_bytes"] += size;
    bool pageable_source = !on_device(source) && !is_pinned(source);
    bool pageable_target = !on_device(target) && !is_pinned(target);
    if (pageable_source || pageable_target) counters["pageable_copies"]++;

    if (pageable_source)
        enqueue(stream, [=, staged = std::string(source, size)] { copy_now(target, staged.data(), size); });
    else
        enqueue(stream, [=] { copy_now(target, source, size); });
    if (pageable_target) synchronize(stream);
    return SUCCESS;
}

API cudaMemcpy(void* target, const char* source, size_t size, int kind) {
    RuntimeCall call(__func__);
    Status status = cudaMemcpyAsync(target, source, size, kind, nullptr);
    if (is_pinned(source) || is_pinned(target)) synchronize(nullptr);
    return status;
}

API cudaMemsetAsync(void* target, int value, size_t size, void* stream) {
    RuntimeCall call(__func__);
    if (!on_device(target)) return INVALID_VALUE;
    counters["fills"]++;
    counters["fill_bytes"] += size;
    enqueue(stream, [=] {
        if (!within_bounds(target, size)) return;
        std::memset(target, value, size);
        set_state(target, size, ByteState::written);
    });
    return SUCCESS;
}

API cudaMemset(void* target, int value, size_t size) { return cudaMemsetAsync(target, value, size, nullptr); }
