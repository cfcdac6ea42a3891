// PTX's types, and those of its operations that no C++ operator matches. Every translated kernel includes this.
#pragma once
#include <limits>
#include <type_traits>

#include "../device/kernel.h"

using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using b8 = u8;
using b16 = u16;
using b32 = u32;
using b64 = u64;
using f32 = float;
using f64 = double;
using pred = bool;

// Macros, because a large kernel has many thousands of these, and g++ is slow to inline so many calls.
#define f32_of(bits) __builtin_bit_cast(f32, u32(bits))
#define f64_of(bits) __builtin_bit_cast(f64, u64(bits))
#define bits_of_f32(value) __builtin_bit_cast(u32, f32(value))
#define bits_of_f64(value) __builtin_bit_cast(u64, f64(value))

template <class T>
constexpr u32 BITS = 8 * sizeof(T);

// Whole numbers

inline u64 concatenated(u32 high, u32 low) { return u64(high) << 32 | low; }

template <class T>
T high_product(T a, T b) {
    using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
    return Wide(a) * Wide(b) >> BITS<T>;
}

// A GPU does not trap on a division by zero, or on one that overflows.
template <class T>
T quotient(T a, T b) {
    if (b == 0) return -1;
    return std::is_signed_v<T> && b == T(-1) ? -a : a / b;
}

template <class T>
T remainder_of(T a, T b) {
    return a - quotient(a, b) * b;
}

template <class T>
T shift_left(T value, u32 count) {
    return count < BITS<T> ? u64(value) << count : 0;
}

template <class T>
T shift_right(T value, u32 count) {
    if (count < BITS<T>) return value >> count;
    return value < 0 ? -1 : 0;
}

template <class T>
u32 leading_zeros(T value) {
    return value ? __builtin_clzll(value) - (64 - BITS<T>) : BITS<T>;
}

// The highest bit that differs from the sign, or -1.
template <class T>
int highest_bit(T value) {
    return 63 - int(leading_zeros(u64(value < 0 ? ~value : value)));
}

template <class T>
T reversed_bits(T value) {
    T result = 0;
    for (u32 bit = 0; bit < BITS<T>; bit++) result = result << 1 | (value >> bit & 1);
    return result;
}

template <class T>
T extract_field(T value, u8 start, u8 length) {
    if (length == 0) return 0;
    u32 above = length < BITS<T> ? BITS<T> - length : 0;
    return shift_right(shift_left(shift_right(value, start), above), above);
}

template <class T>
T insert_field(T field, T base, u8 start, u8 length) {
    T mask = shift_left(T(shift_left(T(1), length) - 1), start);
    return (base & ~mask) | (shift_left(field, start) & mask);
}

// Each four bits of `selectors` pick one of eight bytes, or with their top bit its sign.
inline u32 permuted_bytes(u32 low, u32 high, u32 selectors) {
    u32 result = 0;
    for (u32 index = 0; index < 4; index++) {
        u32 selector = selectors >> 4 * index;
        s8 byte = concatenated(high, low) >> 8 * (selector & 7);
        result |= u32(u8(selector & 8 ? byte >> 7 : byte)) << 8 * index;
    }
    return result;
}

// Floating point

inline f32 fused(f32 a, f32 b, f32 c) { return __builtin_fmaf(a, b, c); }
inline f64 fused(f64 a, f64 b, f64 c) { return __builtin_fma(a, b, c); }
inline f32 square_root(f32 value) { return __builtin_sqrtf(value); }
inline f64 square_root(f64 value) { return __builtin_sqrt(value); }
inline f64 within_unit_interval(f64 value) { return value > 1 ? 1 : value > 0 ? value : 0; }
// The rough reciprocal and root of a double have only these bits.
inline f64 upper_half(f64 value) { return f64_of(bits_of_f64(value) >> 32 << 32); }

inline f32 flushed(f32 value) {
    return __builtin_fabsf(value) < std::numeric_limits<f32>::min() ? __builtin_copysignf(0, value) : value;
}

template <class Whole, class T>
Whole saturated(T value) {
    using Limits = std::numeric_limits<Whole>;
    if (value != value) return sizeof(T) == 8 || sizeof(Whole) == 8 ? u64(1) << (BITS<Whole> - 1) : 0;
    long double exact = value;
    return exact <= Limits::min() ? Limits::min() : exact >= Limits::max() ? Limits::max() : Whole(value);
}

// Keeps the compiler from computing a value early or late, when another rounding is in force.
template <class T>
T opaque(T value) {
    asm volatile("" : "+m"(value));
    return value;
}

enum Rounding { TO_NEAREST = 0, DOWNWARD = 0x400, UPWARD = 0x800, TOWARD_ZERO = 0xc00 };
extern "C" int fesetround(int) noexcept;

template <class Operation>
auto rounded(Rounding direction, Operation operation) {
    fesetround(direction);
    auto result = opaque(operation());
    fesetround(TO_NEAREST);
    return result;
}

// Warps

inline u32 lanes_with(Group group, u64 value) {
    u32 lanes = 0;
    for (u32 lane = 0; lane < 32; lane++) lanes |= u32(group.values[lane] == value) << lane;
    return lanes & group.lanes;
}
