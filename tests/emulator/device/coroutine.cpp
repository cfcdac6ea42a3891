#include "coroutine.h"

constexpr int SAVED_REGISTERS = 6;

asm(R"(
    .pushsection .text
    .globl switch_coroutine
    .type switch_coroutine, @function
switch_coroutine:
    .irp name, rbx, rbp, r12, r13, r14, r15
    push %\name
    .endr
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    .irp name, r15, r14, r13, r12, rbp, rbx
    pop %\name
    .endr
    ret
    .popsection
)");

Coroutine make_coroutine(char* stack_top, void (*body)()) {
    void** stack = reinterpret_cast<void**>(stack_top);
    *--stack = nullptr;                        // Where a call would have left the body's return address.
    *--stack = reinterpret_cast<void*>(body);  // The first switch returns to this.
    return stack - SAVED_REGISTERS;
}
