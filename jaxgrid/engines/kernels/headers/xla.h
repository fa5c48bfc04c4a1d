// What the handlers of XLA's calls on a CPU share. It follows the declarations of XLA's `c_api.h`.

static const XLA_FFI_Buffer& buffer_of(void** buffers, int k) { return *(XLA_FFI_Buffer*)buffers[k]; }

// When a handler is registered, XLA first asks for its version.
static bool answers_question(const XLA_FFI_CallFrame& call) {
    auto* question = (XLA_FFI_Metadata_Extension*)call.extension_start;
    if (!question || (int)call.extension_start->type != (int)XLA_FFI_Extension_Metadata) return false;
    question->metadata->api_version.major_version = XLA_FFI_API_MAJOR;
    question->metadata->api_version.minor_version = XLA_FFI_API_MINOR;
    question->metadata->traits = 0;
    return true;
}
