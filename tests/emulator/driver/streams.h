// Streams are as late as CUDA allows: work runs only when something waits for it. So a missing wait shows.
#pragma once
#include <functional>

void enqueue(void* stream, std::function<void()> work);
bool is_idle(void* stream);
// These two make the host wait, and count as a sync.
void synchronize(void* stream);
void synchronize_device();
