// Checks each load, store and atomic: bounds, alignment, initialisation and races.
#pragma once
#include <vector>

#include "kernel.h"

void set_visible_memory(std::vector<Extent> extents);
