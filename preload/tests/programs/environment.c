// Prints the environment, then the page size from the auxiliary vector that follows it.

#include <elf.h>
#include <stdio.h>

extern char **environ;

int main(int count, char **arguments) {
    char **entry = arguments + count + 1;
    if (entry != environ) {
        return 1;
    }
    while (*entry != NULL) {
        puts(*entry++);
    }
    for (Elf64_auxv_t *pair = (Elf64_auxv_t *)(entry + 1); pair->a_type != AT_NULL; pair++) {
        if (pair->a_type == AT_PAGESZ) {
            printf("page %lu\n", (unsigned long)pair->a_un.a_val);
        }
    }
    return 0;
}
