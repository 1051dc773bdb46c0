// Molecular dynamics: every thread reads all positions and writes its own, between barriers.
// Arguments: threads, steps.
#include "kernel.h"

enum { COUNT = 2048 };
typedef struct { double at[3], speed[3]; } Particle;
static Particle *particles;
static pthread_barrier_t barrier;
static long threads, steps;

static void accelerate(Particle *self) {
  for (Particle *other = particles; other < particles + COUNT; other++) {
    double gap[3], square = 0;
    for (int k = 0; k < 3; k++) gap[k] = self->at[k] - other->at[k], square += gap[k] * gap[k];
    if (other == self || square > 25) continue;
    double inverse = 1 / square, sixth = inverse * inverse * inverse;
    for (int k = 0; k < 3; k++) self->speed[k] += 1e-3 * sixth * (sixth - 0.5) * inverse * gap[k];
  }
}

static void *work(void *id) {
  Particle *first = particles + COUNT * (long)id / threads, *end = particles + COUNT * ((long)id + 1) / threads;
  for (long step = 0; step < steps; step++) {
    for (Particle *self = first; self < end; self++) accelerate(self);
    pthread_barrier_wait(&barrier);
    for (Particle *self = first; self < end; self++)
      for (int k = 0; k < 3; k++) self->at[k] += self->speed[k];
    pthread_barrier_wait(&barrier);
  }
  return NULL;
}

int main(int argc, char **argv) {
  threads = argument_or(argc, argv, 1, 2), steps = argument_or(argc, argv, 2, 60);
  particles = calloc(COUNT, sizeof *particles);
  for (int i = 0; i < COUNT; i++) particles[i] = (Particle){.at = {i % 13 * 1.1, i / 13 % 13 * 1.1, i / 169 * 1.1}};
  pthread_barrier_init(&barrier, NULL, threads);
  run_threads(threads, work);
  printf("%.12f\n", particles[0].at[0] + particles[COUNT - 1].at[2]);
}
