// Lennard-Jones atoms. In each step a thread reads every atom's place, and then moves its share of the atoms.
// Arguments: threads, steps.
#include "bench.h"

#define SIDE 13
#define ATOMS (SIDE * SIDE * (SIDE - 1))
#define SPACING 1.12
#define CUTOFF 5.0
#define TICK 0.02

// Places and velocities are side by side, so a cache line has both shared and private words.
static struct atom {
  double x, y, z, vx, vy, vz;
} *atoms;
static pthread_barrier_t phase;
static long team_size, step_count;

static void feel_forces(long index) {
  struct atom *atom = &atoms[index];
  for (long j = 0; j < ATOMS; j++) {
    double dx = atom->x - atoms[j].x, dy = atom->y - atoms[j].y, dz = atom->z - atoms[j].z;
    double r2 = dx * dx + dy * dy + dz * dz;
    if (j != index && r2 < CUTOFF * CUTOFF) {
      double r6 = r2 * r2 * r2, kick = TICK * (2 - r6) / (r6 * r6 * r2);
      atom->vx += kick * dx;
      atom->vy += kick * dy;
      atom->vz += kick * dz;
    }
  }
}

static uint64_t simulate(long rank) {
  long low = rank * ATOMS / team_size, high = (rank + 1) * ATOMS / team_size;
  for (long remaining = step_count; remaining > 0; remaining--) {
    for (long i = low; i < high; i++) feel_forces(i);
    pthread_barrier_wait(&phase);
    for (long i = low; i < high; i++) {
      atoms[i].x += TICK * atoms[i].vx;
      atoms[i].y += TICK * atoms[i].vy;
      atoms[i].z += TICK * atoms[i].vz;
    }
    pthread_barrier_wait(&phase);
  }
  return (int64_t)(atoms[low].x * 1e9);
}

int main(int, char **words) {
  team_size = next_number(&words);
  step_count = next_number(&words);
  atoms = reserve(ATOMS * sizeof *atoms);
  for (long i = 0; i < ATOMS; i++) {
    long row = i / SIDE, layer = row / SIDE;
    atoms[i] = (struct atom){.x = SPACING * (i % SIDE), .y = SPACING * (row % SIDE), .z = SPACING * layer};
  }
  pthread_barrier_init(&phase, NULL, team_size);
  printf("digest %lx\n", run_team(team_size, simulate));
}
