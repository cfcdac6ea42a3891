// Device memory and pinned memory, within the limits that the settings give.
#pragma once

bool is_pinned(const void* address);
