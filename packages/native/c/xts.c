// AES-XTS over a run of sectors, through the OpenSSL that Node carries. Its functions are declared here, so that
// building needs no header, and they are weak, so that the addon also loads into a Node that does not export them.
#include "addon.h"

#include <endian.h>
#include <limits.h>
#include <stdlib.h>

typedef struct evp_cipher_st EVP_CIPHER;
typedef struct evp_cipher_ctx_st EVP_CIPHER_CTX;

#define WEAK __attribute__((weak))
WEAK const EVP_CIPHER *EVP_aes_128_xts(void);
WEAK const EVP_CIPHER *EVP_aes_256_xts(void);
WEAK EVP_CIPHER_CTX *EVP_CIPHER_CTX_new(void);
WEAK int EVP_CIPHER_CTX_copy(EVP_CIPHER_CTX *to, const EVP_CIPHER_CTX *from);
// It overwrites the key schedule before it frees it.
WEAK void EVP_CIPHER_CTX_free(EVP_CIPHER_CTX *context);
WEAK int EVP_CipherInit_ex(EVP_CIPHER_CTX *context, const EVP_CIPHER *cipher, void *engine, const uint8_t *key,
                           const uint8_t *iv, int encrypts);
WEAK int EVP_CipherUpdate(EVP_CIPHER_CTX *context, uint8_t *output, int *written, const uint8_t *input, int length);
WEAK void ERR_clear_error(void);

#define AES_BLOCK_SIZE 16
#define SAME_DIRECTION -1

static const napi_type_tag CIPHER_TAG = {0x6775657374696f20, 0x6165732d78747321};

// One key in one direction. `context` is NULL once it is closed.
typedef struct {
  EVP_CIPHER_CTX *context;
  int unit_size;
  uint64_t tweak_step;
} Cipher;

typedef struct {
  Cipher cipher;
  Bytes bytes;
  uint64_t first_tweak;
} Run;

// A run on libuv's thread pool. It has a context of its own, and keeps its array from being collected.
typedef struct {
  Run run;
  bool succeeded;
  napi_ref array;
  napi_deferred deferred;
  napi_async_work work;
} Job;

static bool has_openssl(void) {
  return EVP_aes_128_xts && EVP_aes_256_xts && EVP_CIPHER_CTX_new && EVP_CIPHER_CTX_copy && EVP_CIPHER_CTX_free &&
         EVP_CipherInit_ex && EVP_CipherUpdate && ERR_clear_error;
}

static bool transform(const Run *run) {
  const Cipher *cipher = &run->cipher;
  uint64_t tweak = run->first_tweak;
  for (size_t at = 0; at < run->bytes.length; at += cipher->unit_size, tweak += cipher->tweak_step) {
    uint64_t iv[2] = {htole64(tweak), 0};
    uint8_t *unit = run->bytes.data + at;
    int written;
    if (EVP_CipherInit_ex(cipher->context, NULL, NULL, NULL, (uint8_t *)iv, SAME_DIRECTION) != 1 ||
        EVP_CipherUpdate(cipher->context, unit, &written, unit, cipher->unit_size) != 1) {
      // node:crypto would take an error that stays in this thread's queue for its own.
      ERR_clear_error();
      return false;
    }
  }
  return true;
}

static void free_cipher(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  Cipher *cipher = data;
  EVP_CIPHER_CTX_free(cipher->context);
  free(cipher);
}

// (key, encrypts, unitSize, tweakStep) => cipher, or undefined if OpenSSL is missing or refuses the key
static napi_value xts_open(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes key = bytes_argument(&call, 0);
  bool encrypts = integer_argument(&call, 1);
  int64_t unit_size = integer_argument(&call, 2);
  int64_t tweak_step = integer_argument(&call, 3);
  if (call.failed || !has_openssl() || (key.length != 32 && key.length != 64)) return NULL;
  if (unit_size < AES_BLOCK_SIZE || unit_size > INT_MAX) return NULL;

  Cipher *cipher = malloc(sizeof *cipher);
  if (!cipher) return NULL;
  *cipher = (Cipher){EVP_CIPHER_CTX_new(), unit_size, tweak_step};
  const EVP_CIPHER *algorithm = key.length == 32 ? EVP_aes_128_xts() : EVP_aes_256_xts();
  napi_value handle;
  if (!cipher->context || EVP_CipherInit_ex(cipher->context, algorithm, NULL, key.data, NULL, encrypts) != 1 ||
      napi_create_external(env, cipher, free_cipher, NULL, &handle) != napi_ok) {
    ERR_clear_error();
    free_cipher(env, cipher, NULL);
    return NULL;
  }
  return napi_type_tag_object(env, handle, &CIPHER_TAG) == napi_ok ? handle : NULL;
}

static Cipher *cipher_argument(Call *call, int index) {
  if (call->failed) return NULL;
  napi_value handle = call->values[index];
  void *cipher = NULL;
  bool is_ours = false;
  if (napi_get_value_external(call->env, handle, &cipher) == napi_ok) {
    napi_check_object_type_tag(call->env, handle, &CIPHER_TAG, &is_ours);
  }
  if (is_ours) return cipher;
  napi_throw_type_error(call->env, NULL, "expected a cipher");
  call->failed = true;
  return NULL;
}

// Reads (cipher, bytes, firstTweak). If it returns false, it has thrown.
static bool run_arguments(Call *call, Run *run) {
  run->bytes = bytes_argument(call, 1);
  run->first_tweak = integer_argument(call, 2);
  Cipher *cipher = cipher_argument(call, 0);
  if (call->failed) return false;
  run->cipher = *cipher;
  if (cipher->context && run->bytes.length % cipher->unit_size == 0) return true;
  napi_throw_range_error(call->env, NULL, cipher->context ? "expected whole units" : "the cipher is closed");
  return false;
}

// (cipher, bytes, firstTweak) => 0. It works in place.
static napi_value xts_transform(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Run run;
  return run_arguments(&call, &run) ? number(env, transform(&run) ? 0 : -EIO) : NULL;
}

static void run_job(napi_env env, void *data) {
  (void)env;
  Job *job = data;
  job->succeeded = transform(&job->run);
}

static void end_job(napi_env env, napi_status status, void *data) {
  Job *job = data;
  EVP_CIPHER_CTX_free(job->run.cipher.context);
  if (job->array) napi_delete_reference(env, job->array);
  if (job->work) napi_delete_async_work(env, job->work);
  if (job->deferred) {
    napi_resolve_deferred(env, job->deferred, number(env, status == napi_ok && job->succeeded ? 0 : -EIO));
  }
  free(job);
}

// (cipher, bytes, firstTweak) => a promise of what xts_transform gives
static napi_value xts_transform_on_pool(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Run run;
  if (!run_arguments(&call, &run)) return NULL;
  Job *job = calloc(1, sizeof *job);
  if (!job) return number(env, -ENOMEM);
  job->run = run;
  EVP_CIPHER_CTX *context = job->run.cipher.context = EVP_CIPHER_CTX_new();
  napi_value promise, name;
  if (context && EVP_CIPHER_CTX_copy(context, run.cipher.context) == 1 &&
      napi_create_promise(env, &job->deferred, &promise) == napi_ok &&
      napi_create_reference(env, call.values[1], 1, &job->array) == napi_ok &&
      napi_create_string_utf8(env, "guestio:xts", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, run_job, end_job, job, &job->work) == napi_ok &&
      napi_queue_async_work(env, job->work) == napi_ok) {
    return promise;
  }
  ERR_clear_error();
  end_job(env, napi_generic_failure, job);
  return number(env, -ENOMEM);
}

// (cipher). It wipes the key, without waiting for the garbage collector.
static napi_value xts_close(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Cipher *cipher = cipher_argument(&call, 0);
  if (call.failed) return NULL;
  EVP_CIPHER_CTX_free(cipher->context);
  cipher->context = NULL;
  return NULL;
}

void export_xts(napi_env env, napi_value exports) {
  export_function(env, exports, "xtsOpen", xts_open);
  export_function(env, exports, "xtsTransform", xts_transform);
  export_function(env, exports, "xtsTransformOnPool", xts_transform_on_pool);
  export_function(env, exports, "xtsClose", xts_close);
}
