#include "access.h"

#include <cstring>

#include "launch.h"
#include "memory.h"
#include "races.h"
#include "report.h"

namespace {
auto& visible = *new std::vector<Extent>;
// An instruction nearly always addresses the array that it addressed last time, so that is tried first.
constexpr u32 HINTS = 1 << 16;
u16 last_extent[HINTS];

bool is_visible(u64 address, u32 size, int line) {
    u16& hint = last_extent[line % HINTS];
    if (hint < visible.size() && visible[hint].holds(address, size)) return true;
    for (u32 index = 0; index < visible.size(); index++) {
        if (visible[index].holds(address, size)) {
            hint = index;
            return true;
        }
    }
    return false;
}

char* refuse(const char* kind, int line) {
    alignas(32) static char nowhere[32];
    kernel_fault(kind, line);
    std::memset(nowhere, 0, sizeof nowhere);
    return nowhere;
}

void check_local(LocalFrame& frame, u64 offset, u32 size, Access access, int line) {
    if (access != Access::write && std::memchr(frame.written + offset, false, size))
        kernel_fault("uninitialised", line);
    if (access != Access::read) std::memset(frame.written + offset, true, size);
}

void check_state(char* address, u32 size, Access access, int line) {
    ByteState* states = state_of(address);
    for (u32 byte = 0; byte < size; byte++) {
        if (states[byte] == ByteState::written) continue;
        if (states[byte] == ByteState::unallocated) return kernel_fault("out-of-bounds", line);
        if (access != Access::write) kernel_fault("uninitialised", line);
        if (access != Access::read) states[byte] = ByteState::written;
    }
}
}  // namespace

void set_visible_memory(std::vector<Extent> extents) { visible = std::move(extents); }

LocalFrame::LocalFrame(char* bytes, bool* written, u64 size)
    : bytes(bytes), written(written), size(size), caller(running.frame) {
    std::memset(bytes, 0xff, size);
    std::memset(written, false, size);
    running.frame = this;
}

LocalFrame::~LocalFrame() { running.frame = caller; }

char* checked(u64 address, u32 size, Access access, int line) {
    char* pointer = reinterpret_cast<char*>(address);
    if (!settings.check) return pointer;
    if (address & (size - 1)) return refuse("misaligned", line);
    for (LocalFrame* frame = running.frame; frame; frame = frame->caller) {
        if (Extent{u64(frame->bytes), frame->size}.holds(address, size)) {
            check_local(*frame, pointer - frame->bytes, size, access, line);
            return pointer;
        }
    }
    if (!is_visible(address, size, line)) return refuse("out-of-bounds", line);
    if (on_device(pointer)) {
        check_state(pointer, size, access, line);
        races::record(pointer - device_base, size, access, line);
    }
    return pointer;
}
