// Runs its first argument with the others as the whole environment, in their order and with any duplicates.

#include <unistd.h>

int main(int count, char **arguments) {
    if (count >= 2) {
        execve(arguments[1], (char *[]){arguments[1], NULL}, arguments + 2);
    }
    return 1;
}
