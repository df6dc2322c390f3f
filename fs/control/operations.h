// The parts of standard_operations(). Each file documents its requests and replies.
#pragma once

#include "fs/control/operation.h"

namespace dictfs::fs::control {

void add_backup_operations(OperationTable& table);
void add_report_operations(OperationTable& table);
void add_dictionary_operations(OperationTable& table);
void add_health_operations(OperationTable& table);
void add_import_operation(OperationTable& table);
void add_upkeep_operations(OperationTable& table);
void add_remote_operations(OperationTable& table);

// What "status" and "remote sync" tell of the bucket. Null for a local store.
Json remote_status(Filesystem& filesystem);

}  // namespace dictfs::fs::control
