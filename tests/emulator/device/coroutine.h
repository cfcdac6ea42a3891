// Coroutines for x86-64. The C library's swapcontext makes a system call at every switch, which is too slow here.
#pragma once

// A suspended coroutine is its stack pointer, with the registers that a call must preserve on top of the stack.
using Coroutine = void**;

// Suspends the caller into `from`, and resumes `to`.
extern "C" void switch_coroutine(Coroutine* from, Coroutine to);

// `stack_top` is aligned to 16 bytes, and `body` must never return.
Coroutine make_coroutine(char* stack_top, void (*body)());
