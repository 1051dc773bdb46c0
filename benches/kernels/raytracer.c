// Ray tracing: a scene written once and then only read, with calls through function pointers.
// Arguments: threads, image size.
#include "kernel.h"
#include <math.h>

typedef struct { double x, y, z; } Vector;
typedef struct Shape Shape;
struct Shape { double (*hit)(const Shape *, const Vector *, const Vector *); Vector centre; double radius; Shape *next; };
static Shape *scene;
static long threads, size;

static double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static Vector along(Vector a, Vector b, double t) { return (Vector){a.x + b.x * t, a.y + b.y * t, a.z + b.z * t}; }

static double hit_sphere(const Shape *shape, const Vector *from, const Vector *ray) {
  Vector offset = along(shape->centre, *from, -1);
  double middle = dot(offset, *ray), inside = middle * middle - dot(offset, offset) + shape->radius * shape->radius;
  return inside < 0 ? -1 : middle - sqrt(inside);
}

static double hit_floor(const Shape *shape, const Vector *from, const Vector *ray) {
  return ray->y < 0 ? (shape->centre.y - from->y) / ray->y : -1;
}

static double shade(Vector from, Vector ray, int bounces) {
  const Shape *nearest = NULL;
  double distance = 1e9;
  for (const Shape *shape = scene; shape; shape = shape->next) {
    double t = shape->hit(shape, &from, &ray);
    if (t > 1e-6 && t < distance) distance = t, nearest = shape;
  }
  if (!nearest || !bounces) return fabs(ray.y);
  Vector point = along(from, ray, distance);
  Vector normal = nearest->radius ? along((Vector){0}, along(point, nearest->centre, -1), 1 / nearest->radius) : (Vector){0, 1, 0};
  return 0.2 + 0.7 * shade(point, along(ray, normal, -2 * dot(ray, normal)), bounces - 1);
}

static void *work(void *id) {
  u64 hash = 0;
  for (long row = (long)id; row < size; row += threads)
    for (long column = 0; column < size; column++) {
      Vector ray = {(double)column / size - 0.5, (double)row / size - 0.5, 1};
      hash = mix(hash, 255 * shade((Vector){0}, along((Vector){0}, ray, 1 / sqrt(dot(ray, ray))), 4));
    }
  return (void *)hash;
}

int main(int argc, char **argv) {
  threads = argument_or(argc, argv, 1, 2), size = argument_or(argc, argv, 2, 1200);
  for (int i = 0; i <= 64; i++) {
    Shape *shape = malloc(sizeof *shape);
    *shape = i < 64 ? (Shape){hit_sphere, {i % 4 * 3 - 4.5, i / 4 % 4 * 3 - 4.5, 14 + i / 16 * 3}, 1.2, scene}
                    : (Shape){hit_floor, {0, -7, 0}, 0, scene};
    scene = shape;
  }
  printf("%lx\n", run_threads(threads, work));
}
