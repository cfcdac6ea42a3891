// The device's address space, with the state of each byte. Shared memory is at its start.
#pragma once
#include "kernel.h"

constexpr u64 ADDRESS_SPACE = u64(1) << 38;
constexpr u64 SHARED_SPACE = 1 << 20;

// Zeroed memory that takes up RAM only where it is touched.
char* reserve(u64 size);

enum class ByteState : u8 { unallocated, uninitialised, written };

extern char* const device_base;
extern ByteState* const byte_states;

inline bool on_device(const void* address) { return u64(address) - u64(device_base) < ADDRESS_SPACE; }
inline ByteState* state_of(const void* address) { return byte_states + ((const char*)address - device_base); }

bool is_allocated(const void* address, u64 size);
void set_state(const void* address, u64 size, ByteState state);
// Marks memory as uninitialised and fills it with NaNs, so that even an unchecked read shows.
void poison(char* address, u64 size);

// Addresses are never used twice, and allocations never touch. Returns null if the address space is spent.
char* allocate(u64 size);
void deallocate(char* address, u64 size);
