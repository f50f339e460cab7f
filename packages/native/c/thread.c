// What a benchmark asks of the kernel: the calling thread's use of the CPU and its affinity, and advice on files.
#include <fcntl.h>
#include <sched.h>
#include <sys/resource.h>
#include <time.h>

#include "addon.h"

static int64_t microseconds(struct timeval time) { return time.tv_sec * INT64_C(1000000) + time.tv_usec; }

// () -> the fields of `process.resourceUsage()` that a thread has
static napi_value thread_usage(napi_env env, napi_callback_info info) {
  (void)info;
  struct timespec ignored;
  // This brings the thread's time up to date. Otherwise it stands as at the scheduler's last tick.
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &ignored);
  struct rusage usage;
  if (getrusage(RUSAGE_THREAD, &usage) < 0) return number(env, -errno);
  napi_value result;
  napi_create_object(env, &result);
  set_number(env, result, "userCPUTime", microseconds(usage.ru_utime));
  set_number(env, result, "systemCPUTime", microseconds(usage.ru_stime));
  set_number(env, result, "voluntaryContextSwitches", usage.ru_nvcsw);
  set_number(env, result, "involuntaryContextSwitches", usage.ru_nivcsw);
  set_number(env, result, "majorPageFault", usage.ru_majflt);
  set_number(env, result, "minorPageFault", usage.ru_minflt);
  return result;
}

// (wanted, previous) -> 0; both are masks with a bit for each CPU, and the second is filled in
static napi_value swap_affinity(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  Bytes wanted = bytes_argument(&call, 0);
  Bytes previous = bytes_argument(&call, 1);
  if (call.failed) return NULL;
  if (sched_getaffinity(0, previous.length, (cpu_set_t *)previous.data) < 0) return number(env, -errno);
  return result_or_errno(env, sched_setaffinity(0, wanted.length, (cpu_set_t *)wanted.data));
}

// (fd, is random) -> 0
static napi_value advise_access(napi_env env, napi_callback_info info) {
  Call call = begin_call(env, info);
  int fd = integer_argument(&call, 0);
  int advice = integer_argument(&call, 1) ? POSIX_FADV_RANDOM : POSIX_FADV_SEQUENTIAL;
  if (call.failed) return NULL;
  return number(env, -posix_fadvise(fd, 0, 0, advice));
}

void export_thread(napi_env env, napi_value exports) {
  export_function(env, exports, "threadUsage", thread_usage);
  export_function(env, exports, "swapAffinity", swap_affinity);
  export_function(env, exports, "adviseAccess", advise_access);
}
