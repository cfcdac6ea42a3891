#include "races.h"

#include <algorithm>

#include "launch.h"
#include "memory.h"

namespace {
constexpr u32 WARPS = MAX_THREADS / WARP_SIZE;
constexpr u8 SEVERAL_WARPS = 0xff;
constexpr u32 WORD = 4;

// The clock ticks at each launch, block and synchronisation.
u32 now, launch_began, block_began, block_last_synced;
u32 warp_last_synced[WARPS];
// After a syncwarp of only some lanes: what lane b did before time `seen[warp][a][b]` is ordered before lane a.
u32 seen[WARPS][WARP_SIZE][WARP_SIZE];

// Accesses to one place that are not ordered among themselves.
struct Accesses {
    u32 time;  // Of the first.
    u32 lanes;
    u8 warp;
    bool atomic;
};

struct History {
    Accesses reads, writes;
};

// A word has one history, until a narrower access splits it into one for each byte.
History* const word_histories = reinterpret_cast<History*>(reserve(ADDRESS_SPACE / WORD * sizeof(History)));
History* const byte_histories = reinterpret_cast<History*>(reserve(ADDRESS_SPACE * sizeof(History)));
u32* const split_times = reinterpret_cast<u32*>(reserve(ADDRESS_SPACE / WORD * sizeof(u32)));

// Whether all of `earlier` is ordered before the running thread. Nothing before the time `horizon` matters.
inline bool ordered(const Accesses& earlier, u32 horizon) {
    if (earlier.time < horizon) return true;
    if (earlier.time < block_began) return false;
    if (earlier.time < block_last_synced) return true;
    if (earlier.warp != running.warpid) return false;
    if (earlier.time < warp_last_synced[earlier.warp]) return true;
    for (u32 others = earlier.lanes & ~(1u << running.laneid); others; others &= others - 1)
        if (earlier.time >= seen[earlier.warp][running.laneid][__builtin_ctz(others)]) return false;
    return true;
}

inline Accesses this_access(bool atomic) { return {now, 1u << running.laneid, u8(running.warpid), atomic}; }

inline void join(Accesses& accesses, u32 horizon, bool atomic) {
    if (ordered(accesses, horizon))
        accesses = this_access(atomic);
    else if (accesses.warp == running.warpid)
        accesses.lanes |= 1u << running.laneid;
    else
        accesses.warp = SEVERAL_WARPS;
}

// Adds an access to a history, and returns whether it races with one there.
inline bool add_access(History& history, Access access, u32 horizon) {
    if (access == Access::read) {
        join(history.reads, horizon, false);
        return !ordered(history.writes, horizon);
    }
    bool raced = !ordered(history.reads, horizon);
    if (access == Access::atomic && history.writes.atomic) {
        join(history.writes, horizon, true);
    } else {
        raced |= !ordered(history.writes, horizon);
        history.writes = this_access(access == Access::atomic);
    }
    return raced;
}
}  // namespace

namespace races {
void begin_launch() { launch_began = ++now; }
void begin_block() { block_began = block_last_synced = ++now; }
void block_synced() { block_last_synced = ++now; }

void warp_synced(u32 warp, u32 lanes) {
    ++now;
    if (lanes == ~0u) {
        warp_last_synced[warp] = now;
        return;
    }
    u32 pooled[WARP_SIZE] = {};  // The lanes pass on what each has seen.
    for (u32 lane = 0; lane < WARP_SIZE; lane++) {
        if (!(lanes >> lane & 1)) continue;
        for (u32 other = 0; other < WARP_SIZE; other++) pooled[other] = std::max(pooled[other], seen[warp][lane][other]);
        pooled[lane] = now;
    }
    for (u32 lane = 0; lane < WARP_SIZE; lane++)
        if (lanes >> lane & 1) std::copy_n(pooled, WARP_SIZE, seen[warp][lane]);
}

void record(u64 offset, u32 size, Access access, int line) {
    bool shared = offset < SHARED_SPACE, raced = false;
    u32 horizon = shared ? block_began : launch_began;  // Each block has shared memory of its own.
    for (u64 at = offset; at < offset + size; at += WORD) {
        u64 word = at / WORD;
        if (size < WORD && split_times[word] < horizon) {
            std::fill_n(byte_histories + word * WORD, WORD, word_histories[word]);
            split_times[word] = now;
        }
        if (split_times[word] < horizon) {
            raced |= add_access(word_histories[word], access, horizon);
        } else {
            for (u64 byte = at; byte < at + std::min(size, WORD); byte++)
                raced |= add_access(byte_histories[byte], access, horizon);
        }
    }
    if (raced) kernel_fault(shared ? "shared-race" : "global-race", line);
}
}  // namespace races
