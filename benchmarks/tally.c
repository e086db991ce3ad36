/* Counts what one rank does, through MPI's profiling interface. per_rank.py builds and preloads it. */
#include <mpi.h>
#include <time.h>

enum { SECONDS_OUTSIDE, COLLECTIVES, MESSAGES, BYTES, FIGURES };
static double figures[FIGURES], last_left;

/* Ranks that share a core are told apart by their own CPU time. */
static double cpu_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

static double bytes(double count, MPI_Datatype type) {
  int size = 0;
  if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  return count * size;
}

void read_figures(double *copy) {
  double now = cpu_seconds();
  figures[SECONDS_OUTSIDE] += now - last_left;
  last_left = now;
  for (int n = 0; n < FIGURES; n++) copy[n] = figures[n];
}

/* `kind` is COLLECTIVES or MESSAGES, of which a call makes `calls`. */
#define COUNTED(name, parameters, arguments, kind, calls, size) \
  int MPI_##name parameters {                                   \
    figures[SECONDS_OUTSIDE] += cpu_seconds() - last_left;      \
    figures[kind] += calls, figures[BYTES] += size;             \
    int code = PMPI_##name arguments;                           \
    last_left = cpu_seconds();                                  \
    return code;                                                \
  }
#define WAITING(name, parameters, arguments) COUNTED(name, parameters, arguments, MESSAGES, 0, 0)

/* MPI 4 has each function that takes a count a second time, for large counts. */
#define WITH_COUNTS(_, Count)                                                                           \
  COUNTED(Send##_, (const void *b, Count n, MPI_Datatype t, int to, int tag, MPI_Comm c),               \
          (b, n, t, to, tag, c), MESSAGES, 1, bytes(n, t))                                              \
  COUNTED(Isend##_, (const void *b, Count n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *r), \
          (b, n, t, to, tag, c, r), MESSAGES, 1, bytes(n, t))                                           \
  COUNTED(Issend##_, (const void *b, Count n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *r), \
          (b, n, t, to, tag, c, r), MESSAGES, 1, bytes(n, t))                                           \
  COUNTED(Sendrecv##_, (const void *b, Count n, MPI_Datatype t, int to, int tag, void *in, Count m,     \
                        MPI_Datatype u, int from, int in_tag, MPI_Comm c, MPI_Status *s),               \
          (b, n, t, to, tag, in, m, u, from, in_tag, c, s), MESSAGES, 1, bytes(n, t))                   \
  WAITING(Recv##_, (void *b, Count n, MPI_Datatype t, int from, int tag, MPI_Comm c, MPI_Status *s),    \
          (b, n, t, from, tag, c, s))                                                                   \
  WAITING(Irecv##_, (void *b, Count n, MPI_Datatype t, int from, int tag, MPI_Comm c, MPI_Request *r),  \
          (b, n, t, from, tag, c, r))                                                                   \
  WAITING(Mrecv##_, (void *b, Count n, MPI_Datatype t, MPI_Message *m, MPI_Status *s), (b, n, t, m, s)) \
  COUNTED(Allreduce##_, (const void *b, void *out, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c),     \
          (b, out, n, t, op, c), COLLECTIVES, 1, bytes(n, t))                                           \
  COUNTED(Iallreduce##_, (const void *b, void *out, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c,     \
                          MPI_Request *r), (b, out, n, t, op, c, r), COLLECTIVES, 1, bytes(n, t))       \
  COUNTED(Reduce##_, (const void *b, void *out, Count n, MPI_Datatype t, MPI_Op op, int root, MPI_Comm c), \
          (b, out, n, t, op, root, c), COLLECTIVES, 1, bytes(n, t))                                     \
  COUNTED(Scan##_, (const void *b, void *out, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c),          \
          (b, out, n, t, op, c), COLLECTIVES, 1, bytes(n, t))                                           \
  COUNTED(Bcast##_, (void *b, Count n, MPI_Datatype t, int root, MPI_Comm c), (b, n, t, root, c),       \
          COLLECTIVES, 1, bytes(n, t))                                                                  \
  COUNTED(Allgather##_, (const void *b, Count n, MPI_Datatype t, void *out, Count m, MPI_Datatype u,    \
                         MPI_Comm c), (b, n, t, out, m, u, c), COLLECTIVES, 1, bytes(m, u))             \
  COUNTED(Alltoall##_, (const void *b, Count n, MPI_Datatype t, void *out, Count m, MPI_Datatype u,     \
                        MPI_Comm c), (b, n, t, out, m, u, c), COLLECTIVES, 1, bytes(m, u))

WITH_COUNTS(, int)
#if MPI_VERSION >= 4
WITH_COUNTS(_c, MPI_Count)
#endif
COUNTED(Barrier, (MPI_Comm c), (c), COLLECTIVES, 1, 0)
COUNTED(Ibarrier, (MPI_Comm c, MPI_Request *r), (c, r), COLLECTIVES, 1, 0)
WAITING(Wait, (MPI_Request *r, MPI_Status *s), (r, s))
WAITING(Waitall, (int n, MPI_Request r[], MPI_Status s[]), (n, r, s))
WAITING(Waitany, (int n, MPI_Request r[], int *which, MPI_Status *s), (n, r, which, s))
WAITING(Test, (MPI_Request *r, int *done, MPI_Status *s), (r, done, s))
WAITING(Testall, (int n, MPI_Request r[], int *done, MPI_Status s[]), (n, r, done, s))
WAITING(Mprobe, (int from, int tag, MPI_Comm c, MPI_Message *m, MPI_Status *s), (from, tag, c, m, s))
WAITING(Improbe, (int from, int tag, MPI_Comm c, int *found, MPI_Message *m, MPI_Status *s),
        (from, tag, c, found, m, s))
