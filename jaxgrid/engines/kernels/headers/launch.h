// The arguments of one launch. Each array has a row for each replica, unless it is shared.

struct Launch {
    const int* rows;     // (ROWS, CELLS): the counts, and then the tallies
    const float* edges;  // (legs + 1, 2): each time is the sum of two floats
    const float* own;    // the values that differ between replicas
    const float* shared;
    const int* tables;
    int* header;
    int* memory;
    int* records;  // (legs, ROWS, CELLS): the rows at the end of each leg
    char* scratch;
    int replicas, legs;
    int edges_apart;  // zero where the edges are shared
};
