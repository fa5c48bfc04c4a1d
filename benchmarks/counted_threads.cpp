// Runs a GPU's source on a CPU, and counts the sectors of 32 bytes that its warps read from tables.
//
// A request is the n-th read by each thread of a warp since its last wait. That is so where the threads
// go the same way, as they do in a sum over rows of one length.

#include <map>
#include <set>
#include <utility>

static void note_a_read(const void* address);

#include "../tests/engines/gpu_on_a_cpu.cpp"

extern "C" { long long requests, sectors; }

static void note_a_read(const void* address) {
    static long long since = -1;
    static std::map<int, int> reads_of_a_thread;
    static std::map<std::pair<int, int>, std::set<size_t>> sectors_of_a_request;
    if (since != turns) reads_of_a_thread.clear(), sectors_of_a_request.clear(), since = turns;

    int warp = threadIdx.x / 32;
    auto& touched = sectors_of_a_request[{warp, reads_of_a_thread[threadIdx.x]++}];
    requests += touched.empty();
    sectors += touched.insert((size_t)address / 32).second;
}
