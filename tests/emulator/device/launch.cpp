#include "launch.h"

#include <set>

#include "access.h"
#include "memory.h"
#include "races.h"
#include "report.h"
#include "threads.h"

Running running;

namespace {
const Kernel* current_kernel;
std::set<std::pair<const char*, int>> reported;

// The bytes from an array's lowest element to its highest.
Extent extent_of(ArrayParameter array, const std::vector<u64>& parameters) {
    enum { MEMINFO, PARENT, ITEMS, ITEM_SIZE, DATA, SHAPE };  // numba's order. The strides follow the shape.
    const u64* fields = &parameters[array.first];
    if (fields[ITEMS] == 0) return {0, 0};
    Extent extent{fields[DATA], fields[ITEM_SIZE]};
    for (u32 axis = 0; axis < array.dimensions; axis++) {
        int64_t span = (fields[SHAPE + axis] - 1) * fields[SHAPE + array.dimensions + axis];
        if (span < 0) extent.start += span;
        extent.size += std::abs(span);
    }
    return extent;
}

// What a kernel may address, apart from local memory: its array arguments, shared arrays and constants.
std::vector<Extent> visible_memory(const Launch& launch) {
    const Program& program = *launch.kernel->program;
    std::vector<Extent> extents;
    for (ArrayParameter array : launch.kernel->arrays) extents.push_back(extent_of(array, launch.parameters));
    for (const Extent* array = program.shared_arrays; array->size; array++)
        extents.push_back({u64(device_base) + array->start, array->size});
    extents.push_back({u64(device_base) + program.dynamic_shared_offset, launch.dynamic_shared_bytes});
    for (const Extent* constant = program.constants; constant->size; constant++) extents.push_back(*constant);
    return extents;
}
}  // namespace

void kernel_fault(const char* kind, int line) {
    if (!reported.insert({kind, line}).second) return;
    fault(kind, current_kernel->name + " at " + current_kernel->ptx_path + ":" + std::to_string(line));
}

void run(Launch launch) {
    const Program& program = *launch.kernel->program;
    current_kernel = launch.kernel;
    reported.clear();
    running = {};
    running.ntid = launch.block;
    running.nctaid = launch.grid;
    running.dynamic_smem_size = launch.dynamic_shared_bytes;
    running.shared_base = device_base;
    set_visible_memory(visible_memory(launch));
    races::begin_launch();

    std::vector<char*> parameters;
    for (u64& parameter : launch.parameters) parameters.push_back(reinterpret_cast<char*>(&parameter));
    u64 blocks = launch.grid.count(), longest_block = 0;
    for (u64 turn = 0; turn < blocks; turn++) {
        u64 before = running.instructions;
        running.ctaid = launch.grid.position(settings.reverse ? blocks - 1 - turn : turn);
        poison(device_base, program.dynamic_shared_offset + launch.dynamic_shared_bytes);
        races::begin_block();
        run_block(program.entry, parameters.data());
        longest_block = std::max(longest_block, running.instructions - before);
    }

    std::string prefix = "kernels/" + launch.kernel->name;
    counters[prefix + "/launches"] += 1;
    counters[prefix + "/blocks"] += blocks;
    counters[prefix + "/instructions"] += running.instructions;
    raise_peak(prefix + "/largest_grid", blocks);
    raise_peak(prefix + "/longest_block_instructions", longest_block);
}
