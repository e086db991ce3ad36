// What passes between LAMMPS and Python. `shim.py` has the other side of it.
#pragma once

#include "atom.h"
#include "domain.h"
#include "error.h"
#include "force.h"
#include "neighbor.h"
#include "pair.h"
#include "update.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <ctime>
#include <map>
#include <string>
#include <utility>
#include <vector>

namespace rbsog {
using namespace LAMMPS_NS;

// The engine's own record of a step: HOST_STEP in rbsog/step/host.py.
struct HostStep {
  int64_t *entry;  // the job that takes a plain step, if there is one
  int64_t stopped, owned, rows, width, rebuilt;
  void *ids, *types, *charges, *positions, *forces, *counts, *partners;
  int64_t number, totals, exact_forces, per_atom, adds_forces;
  double cell[3][3], scale, screening, coulomb_energy, short_range_energy, virial[6];
};

struct Step {
  int64_t number;
  int owned, rows, id_bytes, width;  // rows count the ghosts too; width is that of `partners`
  int rebuilt, minimising, energy_wanted, energies_wanted, virials_wanted;
  const char *setup;  // with this description Python plans a run, and without it computes a step
  void *ids, *types, *charges, *positions, *forces, *counts, *partners;
  void *energies, *virials;  // per atom
  double box[6], scale;
  double coulomb_energy, short_range_energy, virial[6];  // the answer
  const char *failure;                                   // null once there is an answer
  void *masks;  // of the atoms' groups
  int smooth;   // whether erf(g r) / r alone is wanted, as rRESPA's k-space level does
  int wants_totals;
  int verifies;  // whether Python checks that the pair coefficients are still those of the set-up
  HostStep *direct;  // from Python, if the next plain steps may do without it
};

// One LAMMPS instance under rbsog.
struct Link {
  Step *step;  // Python's, which it reads and fills in when called
  void (*callback)();
  bool strict;
  double tolerance;                          // if the user gave one, or else 1
  std::map<std::string, std::string> words;  // the arguments of some fixes, computes and run styles
  std::string command;                       // that is being executed
  std::string warned;                        // the last reason why we could not serve a run
  const void *declined = nullptr;            // LAMMPS's solver, if we left it a run as the faster
  bool cuts_runs_short = false;
  HostStep *direct = nullptr;
  std::clock_t last_call = 0;  // of Python
  int64_t verified_at = 0;     // the last step that checked the pair coefficients
  bool reneighbored = false;   // since then
};

inline std::map<LAMMPS *, Link> links;

// Sets a variable until the end of the block.
template <class T> struct Override {
  T &variable, original;
  Override(T &variable, T value) : variable(variable), original(std::exchange(variable, value)) {}
  ~Override() { variable = original; }
};

template <class T> void *first_row(T **array) { return array ? array[0] : nullptr; }

inline Step &begin_step(LAMMPS *lmp) {
  const Atom &atom = *lmp->atom;
  Step &step = *links.at(lmp).step;
  step = {lmp->update->ntimestep, atom.nlocal, atom.nlocal + atom.nghost, sizeof(tagint),
          atom.maxspecial, lmp->neighbor->ago == 0, lmp->update->whichflag == 2, 0, 0, 0, nullptr,
          atom.tag, atom.type, atom.q, first_row(atom.x), first_row(atom.f),
          first_row(atom.nspecial), first_row(atom.special)};
  std::copy_n(lmp->domain->h, 6, step.box);
  step.masks = atom.mask;
  return step;
}

[[noreturn]] inline void fail(LAMMPS *lmp, const std::string &message) {
  lmp->error->one("rbsog", 0, Error::NOLASTLINE, message);
}

// No exception can cross Python's frames, so LAMMPS's is thrown once they have returned.
inline void call(LAMMPS *lmp, Step &step) {
  step.failure = "Python gave no answer";
  Link &link = links.at(lmp);
  link.callback();
  if (!step.smooth) link.direct = step.direct;
  link.last_call = std::clock();
  if (step.failure) fail(lmp, step.failure);
}

// Whether this step checks the pair coefficients. That takes as long as a small step, so it waits for
// one with energies, or for 100 steps. All ranks decide alike, and so they would all raise the error.
inline bool is_time_to_verify(Link &link, const Step &step) {
  link.reneighbored |= step.rebuilt;
  if (!link.reneighbored) return false;
  if (!step.energy_wanted && std::abs(step.number - link.verified_at) < 100) return false;
  link.reneighbored = false, link.verified_at = step.number;
  return true;
}

// Enter the compiled step without Python. False if Python must take the step, or finish it.
// Python still gets a step now and then, since it alone hears Ctrl-C. Both ways send the same
// messages, so the ranks need not choose alike.
inline bool take_directly(LAMMPS *lmp, Step &step) {
  const Link &link = links.at(lmp);
  HostStep *host = link.direct;
  if (!host || !host->entry || std::clock() - link.last_call > CLOCKS_PER_SEC / 10) return false;
  if (step.verifies || step.minimising || step.energy_wanted || step.virials_wanted) return false;
  host->owned = step.owned, host->rows = step.rows, host->width = step.width;
  host->rebuilt = step.rebuilt;
  host->ids = step.ids, host->types = step.types, host->charges = step.charges;
  host->positions = step.positions, host->forces = step.forces;
  host->counts = step.counts, host->partners = step.partners;
  host->number = step.number, host->totals = step.wants_totals, host->scale = step.scale;
  const auto [x, y, z, yz, xz, xy] = step.box;
  const double cell[] = {x, 0, 0, xy, y, 0, xz, yz, z};
  std::copy_n(cell, 9, host->cell[0]);
  const auto run = reinterpret_cast<int64_t (*)(int64_t *, int64_t, int64_t)>(host->entry[0]);
  host->stopped = run(host->entry + 2, 0, 1);
  std::copy_n(host->virial, 6, step.virial);
  return !host->stopped;
}

}  // namespace rbsog
