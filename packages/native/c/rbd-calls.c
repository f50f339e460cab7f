// The calls of librbd that block. rbd.c runs them on a client's own thread, and src/rbd.ts lists their arguments.
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "librbd.h"

enum { LOCK_MODE_EXCLUSIVE = 0, OPTION_FEATURES_SET = 8 };

#define UNUSED __attribute__((unused))
#define CALL(name) static int name(RbdClient *client, UNUSED const RbdArguments *arguments, UNUSED FILE *answer)
#define TEXT(index) (arguments->texts[index])
#define NUMBER(index) (arguments->numbers[index])

static const char *unless_empty(const char *text) { return *text ? text : NULL; }

CALL(create_client) { return librbd.rados_create2(&client->cluster, unless_empty(TEXT(0)), TEXT(1), 0); }

CALL(read_configuration) { return librbd.rados_conf_read_file(client->cluster, unless_empty(TEXT(0))); }

CALL(set_option) { return librbd.rados_conf_set(client->cluster, TEXT(0), TEXT(1)); }

CALL(get_option) {
  char value[MAX_RBD_TEXT];
  int status = librbd.rados_conf_get(client->cluster, TEXT(0), value, sizeof value);
  if (status >= 0) fputs(value, answer);
  return status;
}

CALL(connect_to_cluster) { return librbd.rados_connect(client->cluster); }

CALL(open_pool) {
  int status = librbd.rados_ioctx_create(client->cluster, TEXT(0), &client->pool);
  if (status >= 0) librbd.rados_ioctx_set_namespace(client->pool, TEXT(1));
  return status;
}

CALL(create_image) {
  void *options;
  librbd.rbd_image_options_create(&options);
  int status = librbd.rbd_image_options_set_uint64(options, OPTION_FEATURES_SET, NUMBER(1));
  if (status >= 0) status = librbd.rbd_create4(client->pool, TEXT(0), NUMBER(0), options);
  librbd.rbd_image_options_destroy(options);
  return status;
}

CALL(remove_image) { return librbd.rbd_remove(client->pool, TEXT(0)); }

CALL(rename_image) { return librbd.rbd_rename(client->pool, TEXT(0), TEXT(1)); }

CALL(open_image) {
  void *image;
  const char *snapshot = unless_empty(TEXT(1));
  int status = (NUMBER(0) ? librbd.rbd_open_read_only : librbd.rbd_open)(client->pool, TEXT(0), &image, snapshot);
  if (status < 0) return status;
  client->image = image;
  status = librbd.rbd_update_watch(image, &client->update_watch, client->on_update, client);
  client->is_watching = status >= 0;
  return status;
}

CALL(describe) {
  RbdInfo info;
  uint64_t features, stripe_count, overlap;
  int status = librbd.rbd_stat(client->image, &info, sizeof info);
  if (status >= 0) status = librbd.rbd_get_features(client->image, &features);
  if (status >= 0) status = librbd.rbd_get_stripe_count(client->image, &stripe_count);
  if (status >= 0) status = librbd.rbd_get_overlap(client->image, &overlap);
  if (status < 0) return status;
  uint64_t fields[] = {info.size, info.object_size, stripe_count, features, overlap};
  for (size_t index = 0; index < sizeof fields / sizeof *fields; index++) fprintf(answer, "%" PRIu64 "\n", fields[index]);
  return 0;
}

CALL(identify) {
  char image_id[MAX_RBD_TEXT];
  uint64_t snapshot_id;
  int status = librbd.rbd_get_id(client->image, image_id, sizeof image_id);
  if (status >= 0) status = librbd.rbd_snap_get_id(client->image, TEXT(0), &snapshot_id);
  if (status >= 0) fprintf(answer, "%s@%" PRIu64, image_id, snapshot_id);
  return status;
}

// With too little room, a call that lists things fails with ERANGE and says how much it needs.
CALL(list_settings) {
  for (int count = 256;;) {
    RbdSetting *settings = calloc(count, sizeof *settings);
    if (!settings) return -ENOMEM;
    int status = librbd.rbd_config_image_list(client->image, settings, &count);
    if (status >= 0) {
      for (int index = 0; index < count; index++) fprintf(answer, "%s=%s\n", settings[index].name, settings[index].value);
      librbd.rbd_config_image_list_cleanup(settings, count);
    }
    free(settings);
    if (status != -ERANGE) return status;
  }
}

CALL(list_watchers) {
  for (size_t count = 16;;) {
    RbdWatcher *watchers = calloc(count, sizeof *watchers);
    if (!watchers) return -ENOMEM;
    int status = librbd.rbd_watchers_list(client->image, watchers, &count);
    if (status >= 0) {
      for (size_t index = 0; index < count; index++) fprintf(answer, "%s\n", watchers[index].address);
      librbd.rbd_watchers_list_cleanup(watchers, count);
    }
    free(watchers);
    if (status != -ERANGE) return status;
  }
}

// There is room only for the entry that ends the list.
CALL(count_snapshots) {
  RbdSnapshot end;
  int count = 1;
  int status = librbd.rbd_snap_list(client->image, &end, &count);
  if (status < 0 && status != -ERANGE) return status;
  fprintf(answer, "%d", status == -ERANGE ? count - 1 : 0);
  return 0;
}

CALL(get_metadata) {
  char value[MAX_RBD_TEXT];
  size_t capacity = sizeof value;
  int status = librbd.rbd_metadata_get(client->image, TEXT(0), value, &capacity);
  if (status >= 0) fputs(value, answer);
  return status;
}

CALL(set_metadata) { return librbd.rbd_metadata_set(client->image, TEXT(0), TEXT(1)); }

CALL(remove_metadata) { return librbd.rbd_metadata_remove(client->image, TEXT(0)); }

CALL(get_lock_owner) {
  char *owner;
  size_t count = 1;
  int mode;
  int status = librbd.rbd_lock_get_owners(client->image, &mode, &owner, &count);
  if (status < 0) return status;
  if (count > 0) fputs(owner, answer);
  librbd.rbd_lock_get_owners_cleanup(&owner, count);
  return 0;
}

CALL(acquire_lock) { return librbd.rbd_lock_acquire(client->image, LOCK_MODE_EXCLUSIVE); }

CALL(break_lock) { return librbd.rbd_lock_break(client->image, LOCK_MODE_EXCLUSIVE, TEXT(0)); }

CALL(resize) { return librbd.rbd_resize(client->image, NUMBER(0)); }

CALL(create_snapshot) { return librbd.rbd_snap_create(client->image, TEXT(0)); }

static int print_extent(uint64_t offset, size_t length, int exists, void *answer) {
  if (exists) fprintf(answer, "%" PRIu64 " %zu\n", offset, length);
  return 0;
}

CALL(list_extents) {
  return librbd.rbd_diff_iterate2(client->image, NULL, NUMBER(0), NUMBER(1), true, NUMBER(2), print_extent, answer);
}

static int close_image_of(RbdClient *client) {
  if (client->is_watching) librbd.rbd_update_unwatch(client->image, client->update_watch);
  int status = client->image ? librbd.rbd_close(client->image) : 0;
  client->is_watching = false;
  client->image = NULL;
  return status;
}

void disconnect_rbd(RbdClient *client) {
  close_image_of(client);
  if (client->pool) librbd.rados_ioctx_destroy(client->pool);
  if (client->cluster) librbd.rados_shutdown(client->cluster);
  client->pool = client->cluster = NULL;
}

CALL(close_image) { return close_image_of(client); }

CALL(disconnect) {
  disconnect_rbd(client);
  return 0;
}

static const struct {
  const char *name;
  RbdCall *call;
} CALLS[] = {
    {"createClient", create_client},
    {"readConfiguration", read_configuration},
    {"setOption", set_option},
    {"getOption", get_option},
    {"connect", connect_to_cluster},
    {"openPool", open_pool},
    {"createImage", create_image},
    {"removeImage", remove_image},
    {"renameImage", rename_image},
    {"openImage", open_image},
    {"describe", describe},
    {"identify", identify},
    {"listSettings", list_settings},
    {"listWatchers", list_watchers},
    {"countSnapshots", count_snapshots},
    {"getMetadata", get_metadata},
    {"setMetadata", set_metadata},
    {"removeMetadata", remove_metadata},
    {"getLockOwner", get_lock_owner},
    {"acquireLock", acquire_lock},
    {"breakLock", break_lock},
    {"resize", resize},
    {"createSnapshot", create_snapshot},
    {"listExtents", list_extents},
    {"closeImage", close_image},
    {"disconnect", disconnect},
};

RbdCall *find_rbd_call(const char *name) {
  for (size_t index = 0; index < sizeof CALLS / sizeof *CALLS; index++) {
    if (strcmp(CALLS[index].name, name) == 0) return CALLS[index].call;
  }
  return NULL;
}
