# Bash completion for dictfs. Commands and options are read from the program's own help.
# shellcheck shell=bash

# Keeps the lines of standard input that start with the word being typed.
_dictfs_offer() {
  local choice
  while IFS= read -r choice; do
    [[ $choice == "$current"* ]] && COMPREPLY+=("$choice")
  done
}

_dictfs_mount_options() {
  local option before=
  [[ $current == *,* ]] && before=${current%,*},
  for option in mode= background= background_after= methods= dictionaries= min_saving= \
    max_dictionaries= dedup nodedup cache= threads= commit= parity= max_size= sync_read ro \
    compress= rw allow_other allow_root auto_unmount noexec nosuid nodev noatime nosymfollow \
    sync dirsync debug with_suid with_dev remount; do
    printf '%s\n' "$before$option"
  done
}

_dictfs() {
  local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  local program=${COMP_WORDS[0]/#\~/$HOME} command=() help next=1
  COMPREPLY=()

  while help=$("$program" "${command[@]}" --help 2>/dev/null) && [[ $help == *Commands:* ]]; do
    if ((next == COMP_CWORD)); then
      _dictfs_offer < <(sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p' <<<"$help")
      return
    fi
    [[ ${COMP_WORDS[next]} == -* ]] && return
    command+=("${COMP_WORDS[next++]}")
  done

  # Bash splits words at "=".
  [[ $previous == = && $current == *,* ]] && previous=-o
  [[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}
  [[ $current == = ]] && current=
  case $previous in
    -o | --options)
      _dictfs_offer < <(_dictfs_mount_options)
      compopt -o nospace 2>/dev/null
      return
      ;;
    --mode | mode | *,mode | background | *,background)
      _dictfs_offer < <(printf '%s\n' fast default max archive)
      [[ $previous == --mode ]] || _dictfs_offer <<<off
      return
      ;;
    --type)
      _dictfs_offer < <(printf '%s\n' text source json markup log executable database numeric \
        compressed unknown)
      return
      ;;
  esac

  if [[ $current == -* ]]; then
    _dictfs_offer < <(
      sed -n 's/^  \(-[a-z], \)*\(--[a-z-]*\).*/\2/p' <<<"$help"
      echo --help
    )
  elif [[ ${command[*]} =~ ^(send|snapshot\ (delete|diff|restore))$ ]] && ((COMP_CWORD > next)); then
    _dictfs_offer < <("$program" snapshot list "${COMP_WORDS[next]/#\~/$HOME}" 2>/dev/null |
      sed -E '1d; s/ +[0-9-]+ [0-9:]+ +[0-9,]+ +([0-9.]+ [A-Za-z]+|\?)$//')
    compopt -o filenames 2>/dev/null
  fi
}

# With nothing on offer, Bash completes file names.
complete -o default -F _dictfs dictfs
