// The standard library, for the code that also runs on a GPU. There, cuda/device/standard.h stands in
// for this file, so whatever that code uses of the library must be in both.
#pragma once
#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <deque>
#include <utility>
#include <vector>

#define EACH(s, count) for (int s = 0; s < (count); ++s)
