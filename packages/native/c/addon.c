#include "addon.h"

Call begin_call(napi_env env, napi_callback_info info) {
  Call call = {.env = env};
  size_t count = MAX_ARGUMENTS;
  call.failed = napi_get_cb_info(env, info, &count, call.values, NULL, NULL) != napi_ok;
  return call;
}

static void refuse(Call *call, const char *message) {
  if (!call->failed) napi_throw_type_error(call->env, NULL, message);
  call->failed = true;
}

int64_t integer_argument(Call *call, int index) {
  int64_t value = 0;
  if (napi_get_value_int64(call->env, call->values[index], &value) != napi_ok) refuse(call, "expected a number");
  return value;
}

Bytes bytes_argument(Call *call, int index) {
  Bytes bytes = {0};
  napi_typedarray_type type;
  napi_status status =
      napi_get_typedarray_info(call->env, call->values[index], &type, &bytes.length, (void **)&bytes.data, NULL, NULL);
  if (status != napi_ok || type != napi_uint8_array) refuse(call, "expected a Uint8Array");
  return bytes;
}

void text_argument(Call *call, int index, char *text, size_t capacity) {
  if (napi_get_value_string_utf8(call->env, call->values[index], text, capacity, NULL) != napi_ok) {
    refuse(call, "expected a string");
  }
}

napi_value number(napi_env env, int64_t value) {
  napi_value result = NULL;
  // V8 keeps an int32 unboxed.
  if (value == (int32_t)value) napi_create_int32(env, (int32_t)value, &result);
  else napi_create_int64(env, value, &result);
  return result;
}

napi_value result_or_errno(napi_env env, int64_t result) { return number(env, result < 0 ? -errno : result); }

void set_number(napi_env env, napi_value object, const char *name, int64_t value) {
  napi_set_named_property(env, object, name, number(env, value));
}

void export_function(napi_env env, napi_value exports, const char *name, napi_callback function) {
  napi_value value;
  if (napi_create_function(env, name, NAPI_AUTO_LENGTH, function, NULL, &value) != napi_ok) return;
  napi_set_named_property(env, exports, name, value);
}

NAPI_MODULE_INIT() {
  close_descriptors_with_worker(env);
  export_blocking(env, exports);
  export_file(env, exports);
  export_fuse(env, exports);
  export_inflate(env, exports);
  export_mapped_file(env, exports);
  export_memory(env, exports);
  export_rbd(env, exports);
  export_ring(env, exports);
  export_socket(env, exports);
  export_stream(env, exports);
  export_thread(env, exports);
  export_watch(env, exports);
  export_xts(env, exports);
  return exports;
}
