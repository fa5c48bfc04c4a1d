// The tables that describe a model to a sampler.

// Something that happens to one individual. A row of -1 stands for none.
struct Channel {
    int source, target, tally;
    // How many cells further on its target lies, for ageing.
    int onward;
    // Its index among the channels that have noise, or -1.
    int noise;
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
