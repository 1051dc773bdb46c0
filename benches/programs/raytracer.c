// Renders a spiral of mirror balls before a wall. The scene is only read, and each object is asked through a pointer.
// Arguments: threads, pixels along a side.
#include "bench.h"
#include <math.h>

#define BALLS 60
#define REFLECTIONS 4
#define MISS INFINITY

struct triple {
  double a, b, c;
};
struct ray {
  struct triple origin, heading;
};
struct object {
  double (*range)(const struct object *, const struct ray *);
  struct triple (*normal)(const struct object *, struct triple);
  struct triple place;
  double size;
};

static struct object *objects[BALLS + 1];
static long team_size, side;

static struct triple minus(struct triple p, struct triple q) { return (struct triple){p.a - q.a, p.b - q.b, p.c - q.c}; }
static struct triple times(double k, struct triple p) { return (struct triple){k * p.a, k * p.b, k * p.c}; }
static double inner(struct triple p, struct triple q) { return p.a * q.a + p.b * q.b + p.c * q.c; }

static double ball_range(const struct object *ball, const struct ray *ray) {
  struct triple to_ball = minus(ball->place, ray->origin);
  double closest = inner(to_ball, ray->heading);
  double half_chord2 = ball->size * ball->size + closest * closest - inner(to_ball, to_ball);
  return half_chord2 > 0 ? closest - sqrt(half_chord2) : MISS;
}

static struct triple ball_normal(const struct object *ball, struct triple at) {
  return times(1 / ball->size, minus(at, ball->place));
}

static double wall_range(const struct object *wall, const struct ray *ray) {
  return ray->heading.c > 0 ? (wall->place.c - ray->origin.c) / ray->heading.c : MISS;
}

static struct triple wall_normal(const struct object *, struct triple) { return (struct triple){0, 0, -1}; }

static double brightness(struct ray ray) {
  double light = 0, weight = 1;
  for (int i = 0; i < REFLECTIONS; i++, weight *= 0.6) {
    const struct object *first = NULL;
    double least = MISS;
    for (int j = 0; j <= BALLS; j++) {
      double range = objects[j]->range(objects[j], &ray);
      if (range < least && range > 1e-7) first = objects[j], least = range;
    }
    if (!first) break;
    ray.origin = minus(ray.origin, times(-least, ray.heading));
    struct triple normal = first->normal(first, ray.origin);
    double slant = inner(normal, ray.heading);
    ray.heading = minus(ray.heading, times(2 * slant, normal));
    light += weight * fabs(slant);
  }
  return light;
}

static uint64_t render(long rank) {
  uint64_t digest = 0;
  for (long y = rank; y < side; y += team_size) {
    for (long x = 0; x < side; x++) {
      struct triple aim = {2 * x - side, 2 * y - side, 2 * side};
      digest = digest_of(digest, 100 * brightness((struct ray){.heading = times(1 / sqrt(inner(aim, aim)), aim)}));
    }
  }
  return digest;
}

int main(int, char **words) {
  team_size = next_number(&words);
  side = next_number(&words);
  for (int i = 0; i <= BALLS; i++) objects[i] = reserve(sizeof **objects);
  for (int i = 0; i < BALLS; i++) {
    struct triple place = {sqrt(i) * cos(2.4 * i), sqrt(i) * sin(2.4 * i), 16 + i % 5};
    *objects[i] = (struct object){ball_range, ball_normal, place, 0.7};
  }
  *objects[BALLS] = (struct object){wall_range, wall_normal, {0, 0, 25}, 0};
  printf("digest %lx\n", run_team(team_size, render));
}
