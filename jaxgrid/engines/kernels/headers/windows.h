// What a library needs on Windows, where none of the system's is linked.

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)

// Without `no_builtin` the compiler would turn each loop into a call of the function itself.
#define PLAIN extern "C" __attribute__((no_builtin))

PLAIN void* memset(void* to, int byte, size_t size) {
    for (size_t k = 0; k < size; k++) ((char*)to)[k] = (char)byte;
    return to;
}

PLAIN void* memcpy(void* to, const void* from, size_t size) {
    for (size_t k = 0; k < size; k++) ((char*)to)[k] = ((const char*)from)[k];
    return to;
}

PLAIN void* memmove(void* to, const void* from, size_t size) {
    if (to < from) return memcpy(to, from, size);
    for (size_t k = size; k > 0; k--) ((char*)to)[k - 1] = ((const char*)from)[k - 1];
    return to;
}

extern "C" int DllMainCRTStartup(void*, unsigned, void*) { return 1; }

// Windows grows a stack one page at a time. So a function with a larger frame first calls this,
// with the frame's size in rax, to touch each page in turn. It must keep every register.
asm(R"(
    .text
    .globl ___chkstk_ms
___chkstk_ms:
    push %rcx
    push %rdx
    lea 24(%rsp), %rcx  # the caller's stack pointer
    mov %rcx, %rdx
    sub %rax, %rdx      # where its frame will end
1:  sub $4096, %rcx
    cmp %rdx, %rcx
    cmovb %rdx, %rcx
    testb $0, (%rcx)
    cmp %rdx, %rcx
    ja 1b
    pop %rdx
    pop %rcx
    ret
)");

#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif
