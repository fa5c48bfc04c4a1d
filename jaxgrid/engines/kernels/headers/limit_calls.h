// The functions by which the limit's kernel is called on a CPU: by the host itself, and by XLA.
//
// They hold no lock and keep nothing between calls, so any number of threads may be in them.

#if GIVES_VALUES
EXPORTED int jaxgrid_values(const Launch* launch) {
    for (int item = 0; item * LANES < launch->runs; item++)
        run_values(*launch, workspace_of(*launch), item);
    return 0;
}
#endif

#if GOES_FORWARDS
EXPORTED int jaxgrid_forwards(const Launch* launch) {
    for (int item = 0; item < launch->runs * groups_a_run(*launch); item++)
        run_forwards(*launch, workspace_of(*launch), item);
    return 0;
}
#endif

#if GOES_BACKWARDS
EXPORTED int jaxgrid_backwards(const Launch* launch) {
    for (int item = 0; item < launch->runs * groups_a_run(*launch); item++)
        run_backwards(*launch, workspace_of(*launch), item);
    return 0;
}
#endif

#ifdef THE_CALL
EXPORTED int jaxgrid_set_up(const volatile int*) { return 0; }

EXPORTED XLA_FFI_Error* jaxgrid_handler(XLA_FFI_CallFrame* call) {
    if (answers_question(*call)) return nullptr;
    void **given = call->args.args, **made = call->rets.rets;
    Launch launch;
    for (int k = 0; k < call->args.size; k++) launch.operands[k] = buffer_of(given, k).data;
    for (int k = 0; k < call->rets.size; k++) launch.results[k] = buffer_of(made, k).data;
    launch.runs = buffer_of(made, REPORTS).dims[0];
    launch.directions = buffer_of(made, RECORDED_CHANGES).dims[1];
    launch.legs = buffer_of(given, FIRST_VALUE).dims[1];
    launch.outputs = buffer_of(given, STOPS).dims[1];
    THE_CALL(&launch);
    return nullptr;
}
#endif
