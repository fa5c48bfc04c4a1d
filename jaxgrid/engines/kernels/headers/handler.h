// The function by which XLA calls a sampler on a CPU.
//
// It holds no lock and keeps nothing between calls, so any number of threads may be in it.

static Launch launch_of(const XLA_FFI_CallFrame& call) {
    void **given = call.args.args, **made = call.rets.rets;
    const XLA_FFI_Buffer& edges = buffer_of(given, 1);
    Launch launch;
    launch.rows = (const int*)buffer_of(given, 0).data;
    launch.edges = (const float*)edges.data;
    launch.own = (const float*)buffer_of(given, 2).data;
    launch.shared = (const float*)buffer_of(given, 3).data;
    launch.tables = (const int*)buffer_of(given, 4).data;
    launch.header = (int*)buffer_of(made, 0).data;
    launch.memory = (int*)buffer_of(made, 1).data;
    launch.records = (int*)buffer_of(made, 2).data;
    launch.scratch = (char*)buffer_of(made, 3).data;
    launch.replicas = (int)buffer_of(given, 0).dims[0];
    launch.legs = (int)edges.dims[1] - 1;
    launch.edges_apart = edges.dims[0] > 1 ? 2 * (int)edges.dims[1] : 0;
#if SUMMARISES
    launch.replicas = summary_of(launch.header).replicas;
    launch.legs = summary_of(launch.header).times;
#endif
    return launch;
}

EXPORTED int jaxgrid_set_up(const volatile int* tickets) {
    cancelled = tickets;
    return 0;
}

EXPORTED XLA_FFI_Error* jaxgrid_handler(XLA_FFI_CallFrame* call) {
    if (!answers_question(*call)) run_all(launch_of(*call));
    return nullptr;
}
