// rbsog's way into LAMMPS. It holds what must subclass or read LAMMPS, and no physics.
#include "planner.h"
#include "styles.h"

#include "command.h"
#include "library.h"
#include "output.h"

namespace rbsog {

// What some styles need of the pair style depends on their arguments, which LAMMPS does not keep.
void note(LAMMPS *lmp, const std::string &key, char **first, char **last) {
  if (!links.count(lmp)) return;
  std::string &noted = links.at(lmp).words[key] = "";
  for (char **word = first; word < last; word++) noted += words_of(*word);
}

template <class Style, char kind> Style *create_noted(LAMMPS *lmp, int count, char **words) {
  note(lmp, std::string{kind, '_'} + words[0], words + 3, words + count);
  return wrapped<Style *(*)(LAMMPS *, int, char **)>.at(words[2])(lmp, count, words);
}

template <bool threaded> Integrate *create_respa(LAMMPS *lmp, int count, char **words) {
  note(lmp, "run_style", words, words + count);
  return wrapped<Update::IntegrateCreator>.at(threaded ? "respa/omp" : "respa")(lmp, count, words);
}

Fix *create_planner(LAMMPS *lmp, int count, char **words) { return new Planner(lmp, count, words); }

void add_styles(LAMMPS *lmp) {
  enter(fix_styles(lmp), "rbsog", &create_planner);
  for (auto name : {"adapt", "adapt/fep", "bond/create", "bond/create/angle", "bond/react"})
    wrap(fix_styles(lmp), name, &create_noted<Fix, 'f'>);
  for (auto name : {"pe", "pe/atom", "pressure", "pressure/uef", "stress/atom", "centroid/stress/atom",
                    "pair", "fep"})
    wrap(compute_styles(lmp), name, &create_noted<Compute, 'c'>);
  wrap(run_styles(lmp), "respa", &create_respa<false>);
  wrap(run_styles(lmp), "respa/omp", &create_respa<true>);
}

void add_fix(LAMMPS *lmp) {
  if (!creator_in(fix_styles(lmp), "rbsog")) add_styles(lmp);
  if (lmp->domain->box_exist && lmp->modify->get_fix_by_style("^rbsog").empty())
    lmp->modify->add_fix("rbsog all rbsog");
}

// These fixes add an exclusion or ask for a list as they are initialised, so ours must follow them.
void remove_fix_if_early(LAMMPS *lmp) {
  Modify &modify = *lmp->modify;
  const int ours = modify.find_fix("rbsog");
  for (int n = ours + 1; ours >= 0 && n < modify.nfix; n++)
    for (std::string style :
         {"gcmc", "widom", "charge/regulation", "bond/create", "bond/create/angle", "bond/react"})
      if (modify.fix[n]->style == style) return modify.delete_fix(ours);
}

// Put our solver in place, or give way to LAMMPS's. One that we left a run to stays until the next
// is set up.
void choose_solver(LAMMPS *lmp, bool sets_up) {
  KSpace *&solver = lmp->force->kspace;
  Link &link = links.at(lmp);
  if (sets_up) link.declined = nullptr;
  if (!solver || solver == link.declined) return;
  if (!obstacle(lmp).empty())
    give_way(lmp);
  else if (!dynamic_cast<Solver *>(solver))
    solver = new Solver(lmp, solver);
}

// The table of commands outlasts `clear`, and has all that create a box or compute forces. So we
// attach ourselves from there.
struct Attended : Command {
  std::string name;
  std::unique_ptr<Command> own;

  Attended(LAMMPS *lmp, Command *own) : Command(lmp), name(input->command), own(own) {}

  void command(int count, char **words) override {
    bool sets_up = name == "run" || name == "minimize";
    for (int n = 1; n + 1 < count; n++)
      if (name == "run" && words[n] == std::string("pre") &&
          !utils::logical("rbsog", 0, words[n + 1], false, lmp))
        sets_up = false;
    if (!update->whichflag) remove_fix_if_early(lmp);
    add_fix(lmp);
    choose_solver(lmp, sets_up);
    Override current(links.at(lmp).command, name);
    if (!(links.at(lmp).cuts_runs_short && cut_short())) own->command(count, words);
    add_fix(lmp);
  }

  // For --prepare: set up a run but take no step, and leave an earlier job's results alone.
  bool cut_short() {
    if (utils::strmatch(name, "^write_")) return true;
    bool runs = name == "minimize";
    for (auto each : {"^run$", "^rerun$", "^temper", "^neb", "^prd$", "^tad$", "^hyper$"})
      runs |= utils::strmatch(name, each);
    if (!runs) return false;
    for (char id[256]; lammps_id_name(lmp, "dump", 0, id, sizeof id);) output->delete_dump(id);
    const bool minimises = name == "minimize" || name == "neb";
    auto words = utils::split_words(minimises ? "0 0 0 0" : "0");
    std::unique_ptr<Command> brief(wrapped<Input::CommandCreator>.at(minimises ? "minimize" : "run")(lmp));
    brief->command(words.size(), LAMMPS::argv_pointers(words).data());
    return true;
  }
};

Command *create_attended(LAMMPS *lmp) {
  Command *own = wrapped<Input::CommandCreator>.at(lmp->input->command)(lmp);
  return links.count(lmp) ? new Attended(lmp, own) : own;
}

Plan &plan_of(LAMMPS *lmp) { return static_cast<Solver *>(lmp->force->kspace)->plan; }

// With other headers than the library's, the values that its constructors set are not where we look.
template <class Base> struct Roomy : Base {
  using Base::Base;
  char room[4096];
};

struct SolverProbe : Roomy<KSpace> {
  using Roomy::Roomy;
  void init() override {}
  void setup() override {}
  void compute(int, int) override {}
  bool sound() const { return order == 5 && splittol == 1e-6 && minorder == 2; }
};

struct PairProbe : Roomy<Pair> {
  using Roomy::Roomy;
  void compute(int, int) override {}
  void settings(int, char **) override {}
  void coeff(int, char **) override {}
  bool sound() const { return ncoultablebits == 12 && tabinner == std::sqrt(2.0); }
};

}  // namespace rbsog

using namespace rbsog;

extern "C" {

bool rbsog_fits(LAMMPS *lmp) {
  const auto at = [&](const char *name, const void *place) {
    return lammps_extract_global(lmp, name) == place;
  };
  return lmp->num_ver == lammps_version(lmp) && at("ntimestep", &lmp->update->ntimestep) &&
         at("special_coul", lmp->force->special_coul) && at("boxlo", lmp->domain->boxlo) &&
         at("nghost", &lmp->atom->nghost) && at("q_flag", &lmp->atom->q_flag) &&
         SolverProbe(lmp).sound() && PairProbe(lmp).sound();
}

// False if this instance has a link already.
bool rbsog_install(LAMMPS *lmp, Step *step, void (*callback)(), bool strict, double tolerance) {
  if (links.count(lmp) && creator_in(command_styles(lmp), "run") == &create_attended) return false;
  links[lmp] = Link{step, callback, strict, tolerance};
  for (const std::string &name : names_in(command_styles(lmp)))
    if (std::islower(name[0]) && !utils::strmatch(name, "/kk"))  // those called by their own name
      wrap(command_styles(lmp), name, &create_attended);
  try {
    add_fix(lmp);
  } catch (const LAMMPSException &) {  // the next command meets it again, and can report it
  }
  return true;
}

// The instance is closed, and a later one may get its address.
void rbsog_forget(LAMMPS *lmp) { links.erase(lmp); }

void rbsog_cut_runs_short(LAMMPS *lmp) { links.at(lmp).cuts_runs_short = true; }

// A part's energies between uncharged atoms or, with `damping`, its forces between unit charges.
void rbsog_sample(LAMMPS *lmp, int index, bool damping, int64_t count, const int *first,
                  const int *second, const double *squares, double *results) {
  const Part &part = plan_of(lmp).parts[index];
  double charge = damping, force_over_r;
  Override charges(lmp->atom->q, &charge);
  for (int64_t n = 0; n < count; n++) {
    const int a = first[n], b = second[n];
    results[n] = 0;
    if (squares[n] >= part.style->cutsq[a][b]) continue;
    Pair *style = damping ? part.damping : part.short_range;
    if (squares[n] >= style->cutsq[a][b]) continue;
    const double energy = style->single(0, 0, a, b, squares[n], 1, 1, force_over_r);
    results[n] = damping ? force_over_r * std::sqrt(squares[n]) : energy;
  }
}

void rbsog_take_over(LAMMPS *lmp, int index) {
  Plan &plan = plan_of(lmp);
  plan.idle.push_back(plan.parts[index].style);
}

void rbsog_split_types(LAMMPS *lmp, int groups, const int *bits, const int *offsets) {
  plan_of(lmp).group_bits.assign(bits, bits + groups);
  plan_of(lmp).type_offsets.assign(offsets, offsets + (1 << groups));
}

// Add the damping of a part or, with the index -1, take away erfc(g r) / r.
void rbsog_correct(LAMMPS *lmp, int index, int size, const double *reaches, bool frozen) {
  Plan &plan = plan_of(lmp);
  Pair *style = index < 0 ? plan.keep(make_real_space_coulomb(lmp)) : plan.parts[index].damping;
  PairTable table{size, {reaches, reaches + size * size}};
  plan.corrections.emplace_back(lmp, style, index < 0 ? -1 : 1, std::move(table), frozen);
}

// A fix that looks for partners within `reach` would share the pair style's list, but must now build
// its own. It may do so at any time between two reneighborings, and so needs twice the skin.
void rbsog_shorten_list(LAMMPS *lmp, const char *id, double reach) {
  const Neighbor &neighbor = *lmp->neighbor;
  Fix *fix = lmp->modify->get_fix_by_id(id);
  if (neighbor.find_request(fix) && neighbor.style == Neighbor::BIN &&
      reach + neighbor.skin < lmp->force->pair->cutforce)
    plan_of(lmp).short_lists[fix] = reach + 2 * neighbor.skin;
}

void rbsog_set_pair_level(LAMMPS *lmp, int level) { plan_of(lmp).pair_level = level; }

void rbsog_decline(LAMMPS *lmp) { plan_of(lmp).declined = true; }

void rbsog_log(LAMMPS *lmp, const char *line) {
  if (lmp->comm->me == 0) utils::logmesg(lmp, std::string(line) + "\n");
}

// Warn on rank 0. False if the warning reaches no screen there.
bool rbsog_warn(LAMMPS *lmp, const char *message) {
  if (lmp->comm->me) return true;
  lmp->error->warning("rbsog", 0, std::string(message));
  return lmp->screen;
}

}
