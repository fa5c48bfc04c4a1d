// Runs a kernel that was written for a GPU on a CPU. Each thread of a block is a fibre, and between
// two barriers the fibres run in a shuffled order. KERNEL names the file with the GPU's source.

#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <numeric>
#include <random>
#include <vector>

#define __device__
#define __forceinline__ inline
#define __global__
#define __launch_bounds__(...)
#define __shared__ static
#define __popc __builtin_popcount

static struct { int x; } threadIdx, blockIdx;
static ucontext_t scheduler;
static std::vector<ucontext_t> fibres;
static bool raised, was_raised;

// The barriers that the first thread of each block has passed, and the turns that all threads have had.
extern "C" { long long barriers, turns; }

static void wait_for_the_others() { swapcontext(&fibres[threadIdx.x], &scheduler); }

static int __syncthreads_or(int holds) {
    barriers += threadIdx.x == 0;
    raised |= holds;
    wait_for_the_others();
    return was_raised;
}
static void __syncthreads() { __syncthreads_or(0); }
static float __shfl_xor_sync(unsigned, float value, int apart) {
    static float offered[1024];
    offered[threadIdx.x] = value;
    wait_for_the_others();
    float taken = offered[threadIdx.x ^ apart];
    wait_for_the_others();
    return taken;
}
static int atomicAdd(int* count, int n) { return (*count += n) - n; }

#include KERNEL
using namespace jaxgrid;

static Launch arguments;
static std::vector<bool> has_ended;

static void one_thread() {
    jaxgrid_kernel(arguments);
    has_ended[threadIdx.x] = true;
}

// One launch, for `stand_in_driver.cpp`. It fails if some threads wait at a barrier that others never
// reach.
extern "C" int run_blocks(unsigned blocks, unsigned threads, const Launch* given) {
    static std::mutex one_at_a_time;
    std::lock_guard<std::mutex> held(one_at_a_time);
    constexpr int STACK = 1 << 18;
    static std::mt19937 shuffler;
    std::unique_ptr<char[]> stacks(new char[threads * STACK]);
    std::vector<int> order(threads);
    std::iota(order.begin(), order.end(), 0);
    arguments = *given;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        fibres.assign(threads, {});
        has_ended.assign(threads, false);
        for (int k : order) {
            getcontext(&fibres[k]);
            fibres[k].uc_stack = {&stacks[k * STACK], 0, STACK};
            fibres[k].uc_link = &scheduler;
            makecontext(&fibres[k], one_thread, 0);
        }
        for (int ended = 0; !ended;) {
            std::shuffle(order.begin(), order.end(), shuffler);
            turns++;
            was_raised = raised;
            raised = false;
            for (int k : order) swapcontext(&scheduler, &fibres[threadIdx.x = k]);
            ended = std::count(has_ended.begin(), has_ended.end(), true);
            if (ended && ended < threads) return 1;
        }
    }
    return 0;
}
