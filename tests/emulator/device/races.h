// Finds data races within a launch, whatever the order in which its threads happen to run.
//
// Two accesses to a byte race unless both read, both are atomic, or one is ordered before the other. Order comes
// from being in one thread, from a block's barrier, or from a syncwarp. Shuffles, votes and fences give none.
#pragma once
#include "kernel.h"

namespace races {
void begin_launch();
void begin_block();
void block_synced();
void warp_synced(u32 warp, u32 lanes);
// `offset` is from the start of the device's address space.
void record(u64 offset, u32 size, Access access, int line);
}  // namespace races
