#include "threads.h"

#include <sys/mman.h>

#include <cstring>

#include "coroutine.h"
#include "launch.h"
#include "memory.h"
#include "races.h"
#include "report.h"

namespace {
constexpr u64 STACK_BYTES = 1 << 20, GUARD_BYTES = 4096;
const char* const SYNC_WARP = "bar.warp.sync";

enum class State { ready, waiting_for_block, waiting_for_warp, exited };

struct Thread {
    Coroutine coroutine;
    State state;
    Dim3 tid;
    int line;                 // Where it waits.
    const char* instruction;  // What it waits at, with `mask`, if it waits for its warp.
    u32 mask;
    u64 offered;  // Its predicate at a barrier, or its value for the warp.
    u32 met;      // The lanes that it last met.
};

Thread threads[MAX_THREADS];
u64 exchanged[MAX_THREADS];
u32 thread_count, true_predicates;
Thread* current;
Coroutine scheduler;
void (*kernel_entry)(char**);
char** kernel_parameters;

char* stack_top(u32 thread) {
    static char* const stacks = [] {
        char* all = reserve(MAX_THREADS * STACK_BYTES);
        for (u32 index = 0; index < MAX_THREADS; index++) mprotect(all + index * STACK_BYTES, GUARD_BYTES, PROT_NONE);
        return all;
    }();
    // Staggered, or the tops of all stacks would compete for the same lines of the processor's cache.
    return stacks + (thread + 1) * STACK_BYTES - thread % 128 * 320;
}

void thread_body() {
    running.frame = nullptr;
    kernel_entry(kernel_parameters);
    exit_thread();
}

void suspend(State state, int line) {
    LocalFrame* frame = running.frame;
    current->state = state;
    current->line = line;
    switch_coroutine(&current->coroutine, scheduler);
    running.frame = frame;
}

void resume(u32 thread) {
    current = &threads[thread];
    running.tid = current->tid;
    running.warpid = thread / WARP_SIZE;
    running.laneid = thread % WARP_SIZE;
    switch_coroutine(&scheduler, current->coroutine);
}

u32 in_order(u32 turn, u32 count) { return settings.reverse ? count - 1 - turn : turn; }

// Returns the lanes that meet `waiter`, or none if one of them has yet to arrive. Exited lanes are not waited for.
u32 complete_group(const Thread* warp, u32 lane_count, const Thread& waiter) {
    u32 group = 0;
    for (u32 lane = 0; lane < lane_count; lane++) {
        const Thread& other = warp[lane];
        if (!(waiter.mask >> lane & 1) || other.state == State::exited) continue;
        if (other.state != State::waiting_for_warp || other.mask != waiter.mask) return 0;
        if (other.instruction != waiter.instruction && std::strcmp(other.instruction, waiter.instruction)) return 0;
        group |= 1u << lane;
    }
    return group;
}

// Lets each complete group of lanes go on, and returns whether there was one.
bool release_groups(u32 warp_index, u32 lane_count) {
    Thread* warp = threads + warp_index * WARP_SIZE;
    bool released = false;
    for (Thread* waiter = warp; waiter < warp + lane_count; waiter++) {
        u32 group = waiter->state == State::waiting_for_warp ? complete_group(warp, lane_count, *waiter) : 0;
        if (!group) continue;
        if (waiter->instruction == SYNC_WARP) races::warp_synced(warp_index, group);
        for (u32 lane = 0; lane < lane_count; lane++) {
            if (!(group >> lane & 1)) continue;
            warp[lane].state = State::ready;
            warp[lane].met = group;
            exchanged[warp_index * WARP_SIZE + lane] = warp[lane].offered;
        }
        released = true;
    }
    return released;
}

// Runs a warp as far as it can go without the others.
void run_warp(u32 warp) {
    u32 first = warp * WARP_SIZE, lane_count = std::min(WARP_SIZE, thread_count - first);
    do {
        for (u32 turn = 0; turn < lane_count; turn++) {
            u32 thread = first + in_order(turn, lane_count);
            if (threads[thread].state == State::ready) resume(thread);
        }
    } while (release_groups(warp, lane_count));
}

// Lets the block past its barrier. Returns false if it has finished, or cannot go on.
bool release_block() {
    true_predicates = 0;
    for (Thread* thread = threads; thread < threads + thread_count; thread++) {
        if (thread->state == State::waiting_for_warp) {
            kernel_fault("divergent-warp", thread->line);
            return false;
        }
        if (thread->state != threads[0].state || thread->line != threads[0].line) {
            kernel_fault("divergent-barrier", std::max(thread->line, threads[0].line));
            return false;
        }
        true_predicates += thread->offered;
    }
    if (threads[0].state == State::exited) return false;
    for (u32 thread = 0; thread < thread_count; thread++) threads[thread].state = State::ready;
    races::block_synced();
    return true;
}
}  // namespace

void run_block(void (*entry)(char**), char** parameters) {
    kernel_entry = entry;
    kernel_parameters = parameters;
    thread_count = running.ntid.count();
    for (u32 thread = 0; thread < thread_count; thread++)
        threads[thread] = {make_coroutine(stack_top(thread), thread_body), State::ready, running.ntid.position(thread)};
    u32 warps = (thread_count + WARP_SIZE - 1) / WARP_SIZE;
    do {
        for (u32 turn = 0; turn < warps; turn++) run_warp(in_order(turn, warps));
    } while (release_block());
}

void exit_thread() {
    suspend(State::exited, 0);
    __builtin_unreachable();
}

void trap(int line) {
    kernel_fault("trap", line);
    exit_thread();
}

u32 sync_block(bool predicate, int line) {
    current->offered = predicate;
    suspend(State::waiting_for_block, line);
    return true_predicates;
}

Group exchange(const char* instruction, u64 value, u32 mask, int line) {
    u32 own_lane = 1u << running.laneid;
    if (!(mask & own_lane)) kernel_fault("divergent-warp", line);
    current->instruction = instruction;
    current->mask = mask | own_lane;
    current->offered = value;
    suspend(State::waiting_for_warp, line);
    return {current->met, exchanged + running.warpid * WARP_SIZE};
}

void sync_warp(u32 mask, int line) { exchange(SYNC_WARP, 0, mask, line); }

Shuffled shuffle(Shuffle mode, u32 value, u32 operand, u32 bounds, u32 mask, int line) {
    static const char* const names[] = {"shfl.up", "shfl.down", "shfl.bfly", "shfl.idx"};
    // `bounds` packs the bits that number a segment of the warp, and the limit on a source within its segment.
    int lane = running.laneid, offset = operand & 31, segment_bits = bounds >> 8 & 31;
    int segment = lane & segment_bits, limit = segment | (bounds & 31 & ~segment_bits);
    int source = mode == Shuffle::up     ? lane - offset
                 : mode == Shuffle::down ? lane + offset
                 : mode == Shuffle::bfly ? lane ^ offset
                                         : segment | (offset & ~segment_bits);
    bool in_range = mode == Shuffle::up ? source >= limit : source <= limit;
    if (!in_range) source = lane;
    Group group = exchange(names[int(mode)], value, mask, line);
    if (!(group.lanes >> source & 1)) kernel_fault("absent-lane", line);
    return {u32(group.values[source]), in_range};
}
