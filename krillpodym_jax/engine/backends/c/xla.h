/* All that the kernel takes from XLA's header, whose names change between releases of JAX.

   It names no type that it can do without, and sets fields by name and not by their order. */
#include "buffers.h"
#include "xla/ffi/api/c_api.h"

typedef XLA_FFI_CallFrame Call;
typedef XLA_FFI_Error Failure; /* a handler returns one, or NULL */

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

/* The arguments and then the results, whose names are the words of the call's one attribute. */
static void list_buffers(const Call *call, Buffer *list, char *names, size_t room) {
    const int is_named = call->attrs.size == 1 && call->attrs.types[0] == XLA_FFI_AttrType_STRING;
    const XLA_FFI_ByteSpan *words = is_named ? call->attrs.attrs[0] : NULL;
    const size_t length = words ? LEAST(words->len, room - 1) : 0;
    memcpy(names, words ? words->ptr : "", length);
    names[length] = 0;
    const count arguments = call->args.size, all = LEAST(arguments + call->rets.size, MOST_BUFFERS);
    FOR(k, 0, all) {
        const count result = k - arguments;
        const XLA_FFI_Buffer *its = result < 0 ? call->args.args[k] : call->rets.rets[result];
        const char *name = strsep(&names, " ");
        list[k] = (Buffer){name ? name : "a buffer with no name", its->data, its->dims, its->rank};
        if (its->dtype == XLA_FFI_DataType_F32) list[k].type = result < 0 ? FLOATS : RESULT;
        if (its->dtype == XLA_FFI_DataType_S32) list[k].type = INTEGERS;
    }
    list[all].name = NULL;
}

static Failure *failure(const Call *call, const char *message, int is_out_of_memory) {
    XLA_FFI_Error_Create_Args error = {
        .struct_size = sizeof error,
        .message = message,
        .errc = is_out_of_memory ? XLA_FFI_Error_Code_RESOURCE_EXHAUSTED
                                 : XLA_FFI_Error_Code_INVALID_ARGUMENT,
    };
    return call->api->XLA_FFI_Error_Create(&error);
}
