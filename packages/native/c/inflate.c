// Inflates on libuv's pool with the zlib that Node carries. Node's own way makes a stream for each call, which takes
// the main thread longer than a cluster takes to inflate.
#include <stdlib.h>

#include "addon.h"

// From <zlib.h>, whose ABI is stable. The symbols are weak, so that the addon loads on a Node that lacks them.
typedef struct {
  const uint8_t *next_in;
  unsigned avail_in;
  unsigned long total_in;
  uint8_t *next_out;
  unsigned avail_out;
  unsigned long total_out;
  const char *msg;
  void *state, *zalloc, *zfree, *opaque;
  int data_type;
  unsigned long adler, reserved;
} ZStream;
enum { Z_OK = 0, Z_STREAM_END = 1, Z_FINISH = 4, Z_MEM_ERROR = -4, Z_BUF_ERROR = -5, RAW_DEFLATE = -15 };
#define IMPORTED extern __attribute__((weak, visibility("default")))
IMPORTED int inflateInit2_(ZStream *stream, int window_bits, const char *version, int stream_size);
IMPORTED int inflate(ZStream *stream, int flush);
IMPORTED int inflateEnd(ZStream *stream);

typedef struct {
  Bytes input, output;
  int64_t result;
  napi_ref arrays[2];
  napi_deferred deferred;
  napi_async_work work;
} Job;

static void run_job(napi_env env, void *data) {
  (void)env;
  Job *job = data;
  ZStream stream = {.next_in = job->input.data, .avail_in = job->input.length};
  stream.next_out = job->output.data;
  stream.avail_out = job->output.length;
  if (inflateInit2_(&stream, RAW_DEFLATE, "1", sizeof stream) != Z_OK) return;
  int status = inflate(&stream, Z_FINISH);
  if (status == Z_STREAM_END || status == Z_BUF_ERROR) job->result = stream.total_out;
  else if (status != Z_MEM_ERROR) job->result = -EINVAL;
  inflateEnd(&stream);
}

static void end_job(napi_env env, napi_status status, void *data) {
  (void)status;
  Job *job = data;
  for (int index = 0; index < 2; index++) {
    if (job->arrays[index]) napi_delete_reference(env, job->arrays[index]);
  }
  if (job->work) napi_delete_async_work(env, job->work);
  if (job->deferred) napi_resolve_deferred(env, job->deferred, number(env, job->result));
  free(job);
}

// (input, output) -> a promise of the bytes written. It stops when the output is full or the input is used up.
static napi_value inflate_on_pool(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes input = bytes_argument(&call, 0), output = bytes_argument(&call, 1);
  if (call.failed) return NULL;
  if (input.length > UINT32_MAX || output.length > UINT32_MAX) return number(env, -EINVAL);
  Job *job = malloc(sizeof *job);
  if (!job) return number(env, -ENOMEM);
  *job = (Job){.input = input, .output = output, .result = -ENOMEM};
  napi_value promise, name;
  bool queued = napi_create_promise(env, &job->deferred, &promise) == napi_ok &&
                napi_create_reference(env, call.values[0], 1, &job->arrays[0]) == napi_ok &&
                napi_create_reference(env, call.values[1], 1, &job->arrays[1]) == napi_ok &&
                napi_create_string_utf8(env, "guestio:inflate", NAPI_AUTO_LENGTH, &name) == napi_ok &&
                napi_create_async_work(env, NULL, name, run_job, end_job, job, &job->work) == napi_ok &&
                napi_queue_async_work(env, job->work) == napi_ok;
  if (queued) return promise;
  end_job(env, napi_generic_failure, job);
  return number(env, -ENOMEM);
}

void export_inflate(napi_env env, napi_value exports) {
  if (inflateInit2_ && inflate && inflateEnd) export_function(env, exports, "inflateOnPool", inflate_on_pool);
}
