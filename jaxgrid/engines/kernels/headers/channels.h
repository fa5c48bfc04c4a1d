// The tables that describe a model to a sampler.

// Something that happens to one individual. A row of -1 stands for none.
struct Channel {
    int source, target, tally;
    // How many cells further on its target lies, for ageing.
    int onward;
    // Its index among the channels that have noise, or -1.
    int noise;
    // Its index among the channels that travel, or -1.
    int journey;
    // How many channels, from this one on, share its source and are drawn with it.
    int rivals;
};

// A box of offsets on a grid of up to three axes.
struct Stencil {
    int shape[3], low[3], box[3];
    bool is_periodic;
};

// An infection whose infectives make attempts on other sites; see reach.h.
struct Reach {
    int channel;
    // Whether each infective shares its contacts out among those around it.
    bool is_shared;
    // The kernel's pairs are a stencil, or else two tables: each site's first pair, and each pair's
    // target.
    bool is_stencil;
    int first_pairs, targets;
    Stencil stencil;
};

// Channels that are drawn together.
struct Phase {
    int first, size;
    // The share of the time that its first stage takes.
    float lead;
    bool feeds_back, reads_other_cells;
    // Whether it is one exit from a compartment, with neither of those, as recovery mostly is.
    bool is_lone_exit;
};

// A compartment that migrates.
struct Mover {
    int row;
    bool carries_a_front;
};

// For each channel of a phase, at one cell.
struct Notes {
    // Its rate for one individual, and then that rate's integral over a stage.
    Real hazard[LARGEST_PHASE];
    Whole drawn[LARGEST_PHASE];
    // For a second stage: the first's hazard, the rate at which the event breeds more of itself,
    // and the first stage's arrivals in its source as a share of all who are there.
    Real before[LARGEST_PHASE], growth[LARGEST_PHASE], newcomers[LARGEST_PHASE];
};

// The links over which a channel travels, as two tables: each site's first, and each one's target.
struct Journey {
    int first_links, targets;
};

// A row that holds the bits of floats: a continuous variable, or the tally of its travel.
struct Level {
    int row;
};

// One such row at one cell, during a step; see flows.h.
struct Flowing {
    // Its value at the step's beginning, its rate of change there, and how that answers to it.
    Real start, slope, own_slope;
    // Its rate of change after the first stage, and what the step adds to it.
    Real last_slope, change;
    // For `Exact`: what the second stage has added, and what rounding has kept from it so far.
    Real correction, owed;
    // For `Exact`: its range over a window of time.
    Real lowest, highest;
};

// What a transfer takes from one stage of its source. A row of -1 stands for none.
struct Transfer {
    int index, source, target, tally;
    // The first of these that has the same source.
    int first_rival;
    // Whether its amount is a share, and no count.
    bool is_by_chance;
};

// A table of recorded movements.
struct Movement {
    // Three tables with an entry for each of its rows. A site of -1 is outside.
    int sources, targets, counts;
    // The table of the rows from which movers are drawn, its length, and the row that entries join.
    int among, compartments, into;
    // The tallies of its arrivals and of its shortfall.
    int arrivals, missing;
};
