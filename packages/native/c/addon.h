// What the addon's files share. A function that makes a system call returns a negative errno when it fails,
// and throws only for an argument of the wrong type.
#pragma once

#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>

#define MAX_ARGUMENTS 8

// The arguments of one call. Reading one of the wrong type throws in JavaScript and sets `failed`.
typedef struct {
  napi_env env;
  napi_value values[MAX_ARGUMENTS];
  bool failed;
} Call;

typedef struct {
  uint8_t *data;
  size_t length;
} Bytes;

Call begin_call(napi_env env, napi_callback_info info);
int64_t integer_argument(Call *call, int index);
// Takes a Uint8Array, shared or not.
Bytes bytes_argument(Call *call, int index);
void text_argument(Call *call, int index, char *text, size_t capacity);

napi_value number(napi_env env, int64_t value);
// `result`, or -errno if it is negative.
napi_value result_or_errno(napi_env env, int64_t result);
void set_number(napi_env env, napi_value object, const char *name, int64_t value);
void export_function(napi_env env, napi_value exports, const char *name, napi_callback function);

// Returns `fd`, which may be a failure. If this thread is a worker and ends before `close_descriptor`, it is closed then.
int own_descriptor(int fd);
int close_descriptor(int fd);
void close_descriptors_with_worker(napi_env env);

void export_blocking(napi_env env, napi_value exports);
void export_file(napi_env env, napi_value exports);
void export_fuse(napi_env env, napi_value exports);
void export_inflate(napi_env env, napi_value exports);
void export_mapped_file(napi_env env, napi_value exports);
void export_memory(napi_env env, napi_value exports);
void export_rbd(napi_env env, napi_value exports);
void export_ring(napi_env env, napi_value exports);
void export_socket(napi_env env, napi_value exports);
void export_stream(napi_env env, napi_value exports);
void export_thread(napi_env env, napi_value exports);
void export_watch(napi_env env, napi_value exports);
void export_xts(napi_env env, napi_value exports);
