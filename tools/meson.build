cli11_dep = dependency('CLI11', include_type: 'system')

stats_page = configure_file(input: 'report/stats_page.cpp.in', output: 'stats_page.cpp',
  configuration: {'PAGE': import('fs').read('report/stats_page.html')})

dictfs_program = executable('dictfs',
  'access/mount_table.cpp',
  'access/open_store.cpp',
  'access/service.cpp',
  'access/target.cpp',
  'cli/command.cpp',
  'cli/help.cpp',
  'cli/json_output.cpp',
  'cli/progress_meter.cpp',
  'cli/signals.cpp',
  'cli/terminal.cpp',
  'commands/analyze.cpp',
  'commands/compact.cpp',
  'commands/dict.cpp',
  'commands/dict_files.cpp',
  'commands/init.cpp',
  'commands/inspect.cpp',
  'commands/mount.cpp',
  'commands/serve.cpp',
  'commands/snapshot.cpp',
  'commands/stats.cpp',
  'commands/unmount.cpp',
  'main.cpp',
  'mounting/background.cpp',
  'mounting/checks.cpp',
  'mounting/options.cpp',
  'report/page_map.cpp',
  'report/stats_views.cpp',
  stats_page,
  dependencies: [cli11_dep, control_dep, fuse_front_dep, nbd_dep],
  install: true)

subdir('system')
