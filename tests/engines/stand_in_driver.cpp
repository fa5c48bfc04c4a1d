// Stands in for NVIDIA's driver, with the signatures and the error codes of its `cuda.h`.
//
// The "code" that it loads is the path of a library made from `gpu_on_a_cpu.cpp`, and the GPU's
// memory is the host's. Its variables let a test see what was launched, and make a call fail.

#include <dlfcn.h>
#include <string.h>
#include <unistd.h>

constexpr int INVALID_VALUE = 1, INVALID_IMAGE = 200, INVALID_HANDLE = 400, NOT_FOUND = 500;
// Past 32 bits, so that an address which is cut short shows.
static void* const STREAM = (void*)(1ll << 42);

extern "C" {

int driver_version = 12020;
int compute_mode = 0;
int refuses_launches_with = 0;
int microseconds_a_launch = 0;
int launches = 0;

int cuDriverGetVersion(int* version) {
    *version = driver_version;
    return 0;
}

int cuGetErrorName(int error, const char** name) {
    *name = error == 2 ? "CUDA_ERROR_OUT_OF_MEMORY" : nullptr;
    if (error == 701) *name = "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES";
    return *name ? 0 : INVALID_VALUE;
}

int cuDeviceGet(int* device, int ordinal) {
    *device = ordinal;
    return 0;
}

int cuDeviceGetAttribute(int* value, int attribute, int) {
    *value = compute_mode;
    return attribute == 20 ? 0 : INVALID_VALUE;
}

int cuLibraryLoadData(void** library, const void* code, void* jit_options, void** jit_values,
                      unsigned jit_count, void* options, void** values, unsigned count) {
    if (jit_options || jit_values || jit_count || options || values || count) return INVALID_VALUE;
    *library = dlopen((const char*)code, RTLD_NOW);
    return *library ? 0 : INVALID_IMAGE;
}

int cuLibraryGetKernel(void** kernel, void* library, const char* name) {
    *kernel = dlsym(library, "run_blocks");
    return dlsym(library, name) ? 0 : NOT_FOUND;
}

int cuLaunchKernel(void* kernel, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                   unsigned threads, unsigned threads_y, unsigned threads_z, unsigned shared_bytes,
                   void* stream, void** arguments, void** extra) {
    if (stream != STREAM) return INVALID_HANDLE;
    bool is_flat = blocks_y == 1 && blocks_z == 1 && threads_y == 1 && threads_z == 1;
    if (!is_flat || !blocks || threads > 1024 || shared_bytes || extra) return INVALID_VALUE;
    if (refuses_launches_with) return refuses_launches_with;
    launches++;
    usleep(microseconds_a_launch);
    return ((int (*)(unsigned, unsigned, void*))kernel)(blocks, threads, arguments[0]);
}

int cuMemcpyDtoHAsync_v2(void* to, unsigned long long from, size_t size, void* stream) {
    memcpy(to, (const void*)from, size);
    return stream == STREAM ? 0 : INVALID_HANDLE;
}

int cuStreamSynchronize(void* stream) { return stream == STREAM ? 0 : INVALID_HANDLE; }
}
