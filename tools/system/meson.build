bindir = get_option('prefix') / get_option('bindir')

# mount(8) and umount(8) look for helpers in /sbin alone.
mount_helper_dir = get_option('mount_helper_dir')
if mount_helper_dir == ''
  mount_helper_dir = get_option('prefix') == '/usr/local' ? '/sbin' : get_option('sbindir')
endif
foreach name : ['mount.dictfs', 'mount.fuse.dictfs', 'umount.fuse.dictfs']
  install_symlink(name, pointing_to: bindir / 'dictfs', install_dir: mount_helper_dir)
endforeach
foreach name : ['fsck.dictfs', 'mkfs.dictfs']
  install_symlink(name, pointing_to: bindir / 'dictfs', install_dir: get_option('sbindir'))
endforeach

install_man('dictfs.1', 'fsck.dictfs.8', 'mkfs.dictfs.8', 'mount.dictfs.8')
install_data('completion.bash',
  rename: 'dictfs',
  install_dir: get_option('datadir') / 'bash-completion/completions')
configure_file(
  input: 'dictfs@.service.in',
  output: '@BASENAME@',
  configuration: {'bindir': bindir},
  install_dir: 'lib/systemd/user')
configure_file(
  input: 'dictfs-scrub@.service.in',
  output: '@BASENAME@',
  configuration: {'bindir': bindir},
  install_dir: 'lib/systemd/user')
install_data('dictfs-scrub@.timer', install_dir: 'lib/systemd/user')
configure_file(
  input: 'dictfs-snapshot@.service.in',
  output: '@BASENAME@',
  configuration: {'bindir': bindir},
  install_dir: 'lib/systemd/user')
install_data('dictfs-snapshot@.timer', install_dir: 'lib/systemd/user')
