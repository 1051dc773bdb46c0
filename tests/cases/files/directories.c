// Directories, links and renames, and a listing in the file system's own order.
#include "case.h"
#include <dirent.h>

int main(void) {
  char name[] = "folder-XXXXXX", text[PAGE] = {0};
  int count = 0, home = open(".", O_PATH);
  CHECK(mkdtemp(name) && chdir(name) == 0 && getcwd(text, sizeof text) && strstr(text, name));
  puts(text);
  close(file_with("file", "", 0));
  CHECK(link("file", "hard") == 0 && symlink("file", "soft") == 0 && mkfifo("fifo", 0600) == 0);
  CHECK(readlink("soft", text, 3) == 3 && memcmp(text, "fil", 3) == 0 && rename("hard", "moved") == 0);
  CHECK_FAILS(renameat2(AT_FDCWD, "moved", AT_FDCWD, "file", RENAME_NOREPLACE), EEXIST);
  CHECK(fchdir(home) == 0);
  CHECK_FAILS(rmdir(name), ENOTEMPTY);
  DIR *folder = opendir(name);
  for (struct dirent *entry; (entry = readdir(folder));) {
    printf("%s %lu\n", entry->d_name, entry->d_ino);
    count += unlinkat(dirfd(folder), entry->d_name, 0) == 0;
  }
  CHECK(count == 4 && rmdir(name) == 0);
}
