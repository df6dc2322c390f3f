#include "fs/control/operations.h"

#include <cerrno>

#include "base/error.h"

namespace dictfs::fs::control {

OperationTable standard_operations() {
  OperationTable table;
  add_backup_operations(table);
  add_report_operations(table);
  add_dictionary_operations(table);
  add_health_operations(table);
  add_import_operation(table);
  add_upkeep_operations(table);
  add_remote_operations(table);
  return table;
}

const Operation& find_operation(const OperationTable& table, std::string_view name) {
  const auto found = table.find(name);
  if (found != table.end()) return found->second;
  throw Error::refused(ENOSYS, "the process that holds the store does not offer \"" +
                                   std::string(name) + "\"; stop it and try again");
}

}  // namespace dictfs::fs::control
