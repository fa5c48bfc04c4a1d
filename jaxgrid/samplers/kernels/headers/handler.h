// The function that XLA calls on the host. It follows the declarations of XLA's own `c_api.h`.
//
// It holds no lock and keeps nothing between calls, so any number of threads may be in it. It claims
// no traits, and so XLA does not capture it into a CUDA graph.

static const XLA_FFI_Buffer& buffer_of(void** buffers, int k) { return *(XLA_FFI_Buffer*)buffers[k]; }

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
    return launch;
}

// When a handler is registered, XLA first asks for its version.
static bool answers_question(const XLA_FFI_CallFrame& call) {
    auto* question = (XLA_FFI_Metadata_Extension*)call.extension_start;
    if (!question || (int)call.extension_start->type != (int)XLA_FFI_Extension_Metadata) return false;
    question->metadata->api_version.major_version = XLA_FFI_API_MAJOR;
    question->metadata->api_version.minor_version = XLA_FFI_API_MINOR;
    question->metadata->traits = 0;
    return true;
}

#if LAUNCHES_ON_A_CARD

// What Python has loaded through the driver, and the shape of a launch.
struct Card {
    int (*launch_kernel)(void* kernel, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                         unsigned shared_bytes, void* stream, void** arguments, void** more);
    void* kernel;
    unsigned replicas_a_block, threads_a_block;
};
static const Card* card;

extern "C" void jaxgrid_set_up(const Card* loaded) { card = loaded; }

extern "C" XLA_FFI_Error* jaxgrid_handler(XLA_FFI_CallFrame* call) {
    if (answers_question(*call)) return nullptr;
    XLA_FFI_Stream_Get_Args stream = {};
    stream.struct_size = XLA_FFI_Stream_Get_Args_STRUCT_SIZE;
    stream.ctx = call->ctx;
    if (XLA_FFI_Error* error = call->api->XLA_FFI_Stream_Get(&stream)) return error;

    Launch launch = launch_of(*call);
    void* arguments[] = {&launch};
    unsigned blocks = (launch.replicas + card->replicas_a_block - 1) / card->replicas_a_block;
    if (!card->launch_kernel(card->kernel, blocks, 1, 1, card->threads_a_block, 1, 1, 0,
                             stream.stream, arguments, nullptr))
        return nullptr;
    XLA_FFI_Error_Create_Args error = {};
    error.struct_size = XLA_FFI_Error_Create_Args_STRUCT_SIZE;
    error.message = "The driver refused jaxgrid's kernel. Pass backend=\"xla\" to the method.";
    error.errc = XLA_FFI_Error_Code_INTERNAL;
    return call->api->XLA_FFI_Error_Create(&error);
}

#else

extern "C" void jaxgrid_set_up(const volatile int* flag) { interrupted = flag; }

extern "C" XLA_FFI_Error* jaxgrid_handler(XLA_FFI_CallFrame* call) {
    if (!answers_question(*call)) run_all(launch_of(*call));
    return nullptr;
}

#endif
