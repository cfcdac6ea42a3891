#include "allocations.h"

#include <cstdlib>
#include <cstring>

#include "../device/memory.h"
#include "calls.h"
#include "streams.h"

namespace {
constexpr u64 ALIGNMENT = 512;

struct Ledger {
    std::string kind;
    std::map<const char*, u64> sizes;
    u64 used = 0;

    bool admits(u64 size, u64 limit) {
        bool fits = size <= limit && used <= limit - size;
        if (!fits) counters["refused_" + kind + "_allocations"]++;
        return fits;
    }

    void add(const char* address, u64 size) {
        sizes[address] = size;
        used += size;
        raise_peak("peak_" + kind + "_bytes", used);
    }

    u64 remove(const char* address) {
        u64 size = sizes.extract(address).mapped();
        used -= size;
        return size;
    }
};

Ledger& device = *new Ledger{"device"};
Ledger& pinned = *new Ledger{"pinned"};

struct PointerAttributes {
    enum { UNREGISTERED, HOST, DEVICE } type;
    int device;
    void *device_pointer, *host_pointer;
};
}  // namespace

bool is_pinned(const void* address) {
    auto next = pinned.sizes.upper_bound(static_cast<const char*>(address));
    if (next == pinned.sizes.begin()) return false;
    auto [start, size] = *std::prev(next);
    return address < start + size;
}

API cudaMalloc(char** address, size_t size) {
    RuntimeCall call(__func__);
    if (!device.admits(size, std::min(settings.device_bytes, settings.device_limit))) return OUT_OF_MEMORY;
    *address = allocate(size);
    if (!*address) return unsupported("more allocations than the address space holds");
    device.add(*address, size);
    return SUCCESS;
}

API cudaFree(char* address) {
    RuntimeCall call(__func__);
    if (!address) return SUCCESS;
    if (!device.sizes.count(address)) return INVALID_VALUE;
    synchronize_device();
    deallocate(address, device.remove(address));
    return SUCCESS;
}

API cudaHostAlloc(char** address, size_t size, u32) {
    RuntimeCall call(__func__);
    if (!pinned.admits(size, settings.pinned_limit)) return OUT_OF_MEMORY;
    *address = static_cast<char*>(std::aligned_alloc(ALIGNMENT, (size / ALIGNMENT + 1) * ALIGNMENT));
    std::memset(*address, 0xff, size);
    pinned.add(*address, size);
    return SUCCESS;
}

API cudaFreeHost(char* address) {
    RuntimeCall call(__func__);
    if (!address) return SUCCESS;
    if (!pinned.sizes.count(address)) return INVALID_VALUE;
    synchronize_device();
    pinned.remove(address);
    std::free(address);
    return SUCCESS;
}

API cudaMemGetInfo(size_t* free, size_t* total) {
    RuntimeCall call(__func__);
    *total = settings.device_bytes;
    *free = *total - std::min(*total, device.used);
    return SUCCESS;
}

API cuMemGetInfo(size_t* free, size_t* total) { return cudaMemGetInfo(free, total); }

API cudaPointerGetAttributes(PointerAttributes* attributes, void* address) {
    RuntimeCall call(__func__);
    if (on_device(address))
        *attributes = {PointerAttributes::DEVICE, 0, address, nullptr};
    else if (is_pinned(address))
        *attributes = {PointerAttributes::HOST, 0, address, address};
    else
        *attributes = {PointerAttributes::UNREGISTERED, -2, nullptr, address};
    return SUCCESS;
}

// CuPy's pool hands out used memory without a call to the driver. Its old content must not count as initialised.
extern "C" void emulator_recycled(char* address, u64 size, void* stream) {
    std::lock_guard held(driver_lock);
    if (is_idle(stream))
        poison(address, size);
    else  // Work that is still queued may use the last array that was here.
        enqueue(stream, [=] { poison(address, size); });
}
