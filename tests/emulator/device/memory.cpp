#include "memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>

namespace {
constexpr u64 PAGE = 4096;
constexpr u64 MOST_POISONED = 16 << 20;  // Beyond this, a large workspace would cost RAM that it never uses.
u64 next_offset = SHARED_SPACE;
}  // namespace

char* reserve(u64 size) {
    void* start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED) {
        std::perror("the GPU emulator cannot reserve address space");
        std::abort();
    }
    return static_cast<char*>(start);
}

char* const device_base = reserve(ADDRESS_SPACE);
ByteState* const byte_states = reinterpret_cast<ByteState*>(reserve(ADDRESS_SPACE));

bool is_allocated(const void* address, u64 size) {
    return on_device(address) && !std::memchr(state_of(address), int(ByteState::unallocated), size);
}

void set_state(const void* address, u64 size, ByteState state) { std::memset(state_of(address), int(state), size); }

void poison(char* address, u64 size) {
    set_state(address, size, ByteState::uninitialised);
    std::memset(address, 0xff, std::min(size, MOST_POISONED));
}

char* allocate(u64 size) {
    u64 spacing = (size / PAGE + 2) * PAGE;
    if (spacing > ADDRESS_SPACE - next_offset) return nullptr;
    char* address = device_base + next_offset;
    next_offset += spacing;
    poison(address, size);
    return address;
}

void deallocate(char* address, u64 size) {
    // Pages that are handed back read as zero, which is `unallocated`.
    madvise(address, size, MADV_DONTNEED);
    madvise(state_of(address), size, MADV_DONTNEED);
}
