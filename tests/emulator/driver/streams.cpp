#include "streams.h"

#include <deque>
#include <set>

#include "calls.h"

namespace {
constexpr u32 NON_BLOCKING = 1;
constexpr u64 LAST_BUILT_IN_HANDLE = 2;  // 0, 1 and 2 name default streams.

struct Stream {
    bool blocking;  // Whether it takes turns with the default stream.
    std::deque<std::function<void()>> pending;
    u64 finished = 0;
    bool polled = false;
};

// A point in a stream's work. Streams are never deleted, so it stays valid.
struct Marker {
    Stream* stream = nullptr;
    u64 position = 0;

    bool reached() const { return !stream || stream->finished >= position; }

    void reach() const {
        while (!reached()) {
            stream->pending.front()();
            stream->pending.pop_front();
            stream->finished++;
        }
    }
};

struct Event {
    Marker marker;
    bool polled = false;
};

Stream* const default_stream = new Stream{false};
auto& busy_streams = *new std::set<Stream*>;  // Those given work since the device was last idle.

Stream* stream_of(void* handle) {
    return u64(handle) <= LAST_BUILT_IN_HANDLE ? default_stream : static_cast<Stream*>(handle);
}

Marker end_of(Stream* stream) { return {stream, stream->finished + stream->pending.size()}; }

void wait_for(Stream* stream, Marker marker) {
    if (!marker.reached()) stream->pending.push_back([marker] { marker.reach(); });
}

// The first poll finds work unfinished. The second finishes it, so that a loop of polls ends.
Status poll(Marker marker, bool& polled) {
    if (polled) marker.reach();
    polled = !marker.reached();
    return polled ? NOT_READY : SUCCESS;
}
}  // namespace

void enqueue(void* handle, std::function<void()> work) {
    Stream* stream = stream_of(handle);
    if (stream->blocking) wait_for(stream, end_of(default_stream));
    if (stream == default_stream) {
        counters["default_stream_operations"]++;
        for (Stream* other : busy_streams)
            if (other->blocking) wait_for(stream, end_of(other));
    }
    stream->pending.push_back(std::move(work));
    busy_streams.insert(stream);
}

bool is_idle(void* handle) { return stream_of(handle)->pending.empty(); }

void synchronize(void* handle) {
    counters["syncs"]++;
    if (stream_of(handle) == default_stream) enqueue(handle, [] {});  // It waits for the blocking streams too.
    end_of(stream_of(handle)).reach();
}

void synchronize_device() {
    counters["syncs"]++;
    for (Stream* stream : busy_streams) end_of(stream).reach();
    busy_streams.clear();
}

API cudaStreamCreateWithFlags(Stream** stream, u32 flags) {
    RuntimeCall call(__func__);
    *stream = new Stream{!(flags & NON_BLOCKING)};
    return SUCCESS;
}

API cudaStreamCreate(Stream** stream) { return cudaStreamCreateWithFlags(stream, 0); }
API cudaStreamCreateWithPriority(Stream** stream, u32 flags, int) { return cudaStreamCreateWithFlags(stream, flags); }

API cudaStreamDestroy(Stream* stream) {
    RuntimeCall call(__func__);
    end_of(stream).reach();
    return SUCCESS;
}

API cudaStreamIsCapturing(void*, int* capturing) {
    *capturing = 0;
    return SUCCESS;
}

API cudaStreamQuery(void* handle) {
    RuntimeCall call(__func__);
    return poll(end_of(stream_of(handle)), stream_of(handle)->polled);
}

API cudaStreamSynchronize(void* handle) {
    RuntimeCall call(__func__);
    synchronize(handle);
    return SUCCESS;
}

API cudaDeviceSynchronize() {
    RuntimeCall call(__func__);
    synchronize_device();
    return SUCCESS;
}

API cuStreamSynchronize(void* handle) { return cudaStreamSynchronize(handle); }
API cuCtxSynchronize() { return cudaDeviceSynchronize(); }

API cudaEventCreateWithFlags(Event** event, u32) {
    RuntimeCall call(__func__);
    *event = new Event;
    return SUCCESS;
}

API cudaEventCreate(Event** event) { return cudaEventCreateWithFlags(event, 0); }

API cudaEventDestroy(Event* event) {
    delete event;
    return SUCCESS;
}

API cudaEventRecord(Event* event, void* handle) {
    RuntimeCall call(__func__);
    enqueue(handle, [] {});
    *event = {end_of(stream_of(handle))};
    return SUCCESS;
}

API cudaStreamWaitEvent(void* handle, Event* event, u32) {
    RuntimeCall call(__func__);
    enqueue(handle, [marker = event->marker] { marker.reach(); });
    return SUCCESS;
}

API cudaEventQuery(Event* event) {
    RuntimeCall call(__func__);
    return poll(event->marker, event->polled);
}

API cudaEventSynchronize(Event* event) {
    RuntimeCall call(__func__);
    counters["syncs"]++;
    event->marker.reach();
    return SUCCESS;
}

// The emulator knows nothing about time, so every interval is zero.
API cudaEventElapsedTime(float* milliseconds, Event* start, Event* end) {
    RuntimeCall call(__func__);
    if (!start->marker.stream || !end->marker.stream) return INVALID_HANDLE;
    if (!start->marker.reached() || !end->marker.reached()) return NOT_READY;
    *milliseconds = 0;
    return SUCCESS;
}
