// What a translated kernel sees of the emulated device. `line` is always a line of the kernel's PTX.
#pragma once
#include <cstdint>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;

struct Dim3 {
    u32 x, y, z;
    u64 count() const { return u64(x) * y * z; }
    Dim3 position(u64 index) const { return {u32(index % x), u32(index / x % y), u32(index / x / y)}; }
};

// A function's local memory. It lives on the thread's stack, and is chained to its caller's.
struct LocalFrame {
    LocalFrame(char* bytes, bool* written, u64 size);
    ~LocalFrame();
    char* bytes;
    bool* written;
    u64 size;
    LocalFrame* caller;
};

// The special registers of the thread that is running.
struct Running {
    Dim3 tid, ntid, ctaid, nctaid;
    u32 laneid, warpid, dynamic_smem_size;
    LocalFrame* frame;
    char* shared_base;  // An address in the shared space is an offset from here.
    u64 instructions;
};
extern Running running;

enum class Access { read, write, atomic };

// Checks an access and returns where to make it: a bad address gives a harmless one.
char* checked(u64 address, u32 size, Access access, int line);

// Waits for the whole block, and returns how many of its threads passed a true predicate.
u32 sync_block(bool predicate, int line);
// Ends the thread.
[[noreturn]] void exit_thread();
[[noreturn]] void trap(int line);

enum class Shuffle { up, down, bfly, idx };
struct Shuffled {
    u32 value;
    bool in_range;
};
struct Group {
    u32 lanes;          // Those of the mask that have not exited.
    const u64* values;  // By lane. Valid until this thread next waits.
};

void sync_warp(u32 mask, int line);
Shuffled shuffle(Shuffle mode, u32 value, u32 operand, u32 bounds, u32 mask, int line);
// Waits for the lanes of `mask` to reach an instruction of the same name, and gives each the values of all.
Group exchange(const char* instruction, u64 value, u32 mask, int line);

struct Extent {
    u64 start, size;
    bool holds(u64 address, u64 length) const {
        return address >= start && length <= size && address - start <= size - length;
    }
};

// Each translated kernel exports one of these, as `program`. The lists end with a size of zero.
struct Program {
    void (*entry)(char** parameters);
    const u32* parameter_sizes;
    u32 max_threads;
    const Extent* shared_arrays;  // As offsets.
    u32 dynamic_shared_offset;
    const Extent* constants;
};
