/* All that the kernel takes from XLA's header, whose names change between releases of JAX.

   It names no type that it can do without, and sets fields by name and not by their order. */
#include <stddef.h>

#include "xla/ffi/api/c_api.h"

typedef XLA_FFI_CallFrame Call;
typedef XLA_FFI_Error Failure; /* a handler returns one, or NULL */
typedef XLA_FFI_Buffer Buffer; /* of which only `data`, `rank` and `dims` are read */

static Buffer **arguments_of(const Call *call) { return (Buffer **)call->args.args; }
static Buffer **results_of(const Call *call) { return (Buffer **)call->rets.rets; }
static int64_t count_results(const Call *call) { return call->rets.size; }

/* XLA's first call has no work in it, and only asks for the interface's version. */
static int answer_if_asked_for_version(const Call *call) {
    __auto_type asked = call->extension_start;
    if (!asked || asked->type != XLA_FFI_Extension_Metadata) return 0;
    __auto_type about = ((XLA_FFI_Metadata_Extension *)asked)->metadata;
    about->api_version = (__typeof__(about->api_version)){
        .struct_size = sizeof about->api_version,
        .major_version = XLA_FFI_API_MAJOR,
        .minor_version = XLA_FFI_API_MINOR,
    };
    about->traits = 0;
    return 1;
}

static Failure *out_of_memory(const Call *call) {
    XLA_FFI_Error_Create_Args error = {
        .struct_size = sizeof error,
        .message = "Out of memory",
        .errc = XLA_FFI_Error_Code_RESOURCE_EXHAUSTED,
    };
    return call->api->XLA_FFI_Error_Create(&error);
}
