#pragma once

#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

namespace dictfs {

template <typename Signature>
class FunctionRef;

// Borrows a callable for the length of a call. Unlike std::function, it never allocates.
template <typename Result, typename... Arguments>
class FunctionRef<Result(Arguments...)> {
 public:
  template <typename Callable>
  FunctionRef(const Callable& callable)  // NOLINT(google-explicit-constructor)
      : callable_(std::addressof(callable)), call_([](const void* it, Arguments... arguments) {
          return static_cast<Result>(
              (*static_cast<const Callable*>(it))(std::forward<Arguments>(arguments)...));
        }) {}

  Result operator()(Arguments... arguments) const {
    return call_(callable_, std::forward<Arguments>(arguments)...);
  }

 private:
  const void* callable_;
  Result (*call_)(const void*, Arguments...);
};

// Hands `body` to `run`, which takes a FunctionRef<void(Argument&)>, and returns what `body` did.
template <typename Argument, typename Run, typename Body>
auto result_through(const Run& run, const Body& body) {
  using Result = std::invoke_result_t<Body, Argument&>;
  if constexpr (std::is_void_v<Result>) {
    run(body);
  } else {
    std::optional<Result> result;
    run([&](Argument& argument) { result.emplace(body(argument)); });
    return std::move(*result);
  }
}

}  // namespace dictfs
