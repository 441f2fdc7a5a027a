// A C interface to libfreenect2's raw packets, for ctypes. Built by `kinect2-kde build-shim`.
#include <libfreenect2/logger.h>
#include <libfreenect2/packet_pipeline.h>

#include <libusb-1.0/libusb.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <deque>
#include <libfreenect2/frame_listener.hpp>
#include <libfreenect2/libfreenect2.hpp>
#include <map>
#include <memory>
#include <mutex>
#include <string>

namespace {

constexpr int MICROSOFT_VENDOR_ID = 0x045e;
// The two USB product ids that libfreenect2 accepts as a Kinect v2.
constexpr int KINECT_PRODUCT_ID = 0x02d8;
constexpr int KINECT_PREVIEW_PRODUCT_ID = 0x02c4;
constexpr int LED_COUNT = 2;
// No more errors are collected once they are this long, in case nobody reads them.
constexpr size_t MAX_ERROR_CHARS = 1000;
// If the reader falls further behind than this, the oldest frame is dropped.
constexpr size_t MAX_QUEUED_FRAMES = 4;
// How long to wait for another thread that is starting a sensor.
constexpr int START_LOCK_TIMEOUT_S = 10;

// device.py has a message for each of these, by number.
enum Status { OK, NO_SENSOR, NO_PERMISSION, AMBIGUOUS, OTHER_SERIAL, FAILED, NO_EXPOSURE, IN_USE };

// libfreenect2 tells why a call failed only through its one global logger.
struct ErrorLog : libfreenect2::Logger {
  std::mutex mutex;
  std::string errors;

  ErrorLog() { level_ = Error; }

  void log(Level level, const std::string& message) override {
    if (level > Error) return;
    std::lock_guard<std::mutex> lock(mutex);
    if (errors.size() >= MAX_ERROR_CHARS) return;
    if (errors.find(message) == std::string::npos) errors += message + " ";
  }

  std::string take() {
    std::lock_guard<std::mutex> lock(mutex);
    std::string taken;
    taken.swap(errors);
    return taken;
  }
};

ErrorLog& error_log() {
  static ErrorLog* log = new ErrorLog;  // libfreenect2 owns it
  static std::once_flag once;
  std::call_once(once, [] { libfreenect2::setGlobalLogger(log); });
  return *log;
}

// libfreenect2's own listener ignores its timeout, unless the library was built with ENABLE_CXX11.
struct Queue : libfreenect2::FrameListener {
  struct Entry {
    bool is_color;
    std::unique_ptr<libfreenect2::Frame> frame;
  };
  std::mutex mutex;
  std::condition_variable filled;
  std::deque<Entry> entries;

  bool onNewFrame(libfreenect2::Frame::Type type, libfreenect2::Frame* frame) override {
    if (type == libfreenect2::Frame::Ir) return false;  // it points into a buffer that is reused
    std::lock_guard<std::mutex> lock(mutex);
    if (entries.size() >= MAX_QUEUED_FRAMES) entries.pop_front();
    entries.push_back(Entry{type == libfreenect2::Frame::Color, nullptr});
    entries.back().frame.reset(frame);
    filled.notify_one();
    return true;
  }

  Entry take(int timeout_ms) {
    std::unique_lock<std::mutex> lock(mutex);
    Entry entry{false, nullptr};
    if (filled.wait_for(lock, std::chrono::milliseconds(timeout_ms), [&] { return !entries.empty(); })) {
      entry = std::move(entries.front());
      entries.pop_front();
    }
    return entry;
  }
};

// A lock between processes on one sensor, held from before its reset until it is closed. The lock
// is the name of an abstract socket, which needs no file and is released however the process ends.
struct Reservation {
  int socket = ::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  ~Reservation() { close(socket); }

  // Returns null if another process holds the lock. Within this process the lock is shared,
  // because an earlier connection that hangs may still hold it.
  static std::shared_ptr<Reservation> of(const std::string& serial) {
    static std::mutex mutex;
    static std::map<std::string, std::weak_ptr<Reservation>> held;
    std::lock_guard<std::mutex> lock(mutex);
    if (auto own = held[serial].lock()) return own;
    auto made = std::make_shared<Reservation>();
    sockaddr_un name = {AF_UNIX, {}};
    std::snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "kinect2-kde %s", serial.c_str());
    const bool failed = bind(made->socket, reinterpret_cast<sockaddr*>(&name), sizeof name);
    if (failed && errno == EADDRINUSE) return nullptr;
    held[serial] = made;
    return made;
  }
};

// libfreenect2 resets a sensor before it claims it, which would cut off any program that has it.
bool is_claimed(const std::string& serial) {
  libusb_context* usb;
  if (libusb_init(&usb)) return false;
  libusb_device** devices;
  const ssize_t count = libusb_get_device_list(usb, &devices);
  bool claimed = false;
  for (ssize_t i = 0; i < count; ++i) {
    libusb_device_descriptor about;
    libusb_device_handle* handle;
    if (libusb_get_device_descriptor(devices[i], &about)) continue;
    if (about.idVendor != MICROSOFT_VENDOR_ID) continue;
    if (about.idProduct != KINECT_PRODUCT_ID && about.idProduct != KINECT_PREVIEW_PRODUCT_ID) continue;
    if (libusb_open(devices[i], &handle)) continue;
    unsigned char text[256] = {};
    libusb_get_string_descriptor_ascii(handle, about.iSerialNumber, text, sizeof text - 1);
    if (serial == reinterpret_cast<char*>(text)) {
      const int result = libusb_claim_interface(handle, 0);
      if (result == 0) libusb_release_interface(handle, 0);
      claimed = result == LIBUSB_ERROR_BUSY;
    }
    libusb_close(handle);
  }
  if (count >= 0) libusb_free_device_list(devices, 1);
  libusb_exit(usb);
  return claimed;
}

struct Sensor {
  std::shared_ptr<Reservation> reservation;
  Queue queue;  // it outlives the context, which closes the device
  libfreenect2::Freenect2 context;
  libfreenect2::Freenect2Device* device = nullptr;       // the context owns it
  libfreenect2::DumpPacketPipeline* pipeline = nullptr;  // the device owns it
};

// Has the same layout as `Exposure` in device.py.
struct Color {
  enum Mode : int { OFF, AUTOMATIC, FLICKER_FREE, MANUAL } mode;
  float compensation, exposure_ms, gain;
};

template <typename Device, typename Led>
void set_led(Device* device, void (Device::*set)(Led), int id, int level) {
  Led led = {};
  led.LedId = id, led.StartLevel = led.StopLevel = level;
  (device->*set)(led);
}

// The exposure and LED calls were added in libfreenect2 0.2.1, whose version macros still say
// 0.2.0. Overload resolution therefore selects this version only if the calls exist.
template <typename Device>
auto adjust(Device* device, const Color& color, const int* levels, int)
    -> decltype(device->setColorAutoExposure(0), &Device::setLedStatus, true) {
  if (color.mode == Color::AUTOMATIC) device->setColorAutoExposure(color.compensation);
  if (color.mode == Color::FLICKER_FREE) device->setColorSemiAutoExposure(color.exposure_ms);
  if (color.mode == Color::MANUAL) device->setColorManualExposure(color.exposure_ms, color.gain);
  for (int id = 0; id < LED_COUNT; ++id) {
    if (levels[id] >= 0) set_led(device, &Device::setLedStatus, id, levels[id]);
  }
  return true;
}

// The version for older libraries. It succeeds only if nothing but the defaults is asked for.
template <typename Device>
bool adjust(Device*, const Color& color, const int* levels, long) {
  const bool leds_unchanged = levels[0] < 0 && levels[1] < 0;
  return color.mode <= Color::AUTOMATIC && color.compensation == 0 && leds_unchanged;
}

// Opens and starts the sensor with this index in the last enumeration.
Status start_listed(std::unique_ptr<Sensor>& sensor, int index, bool color, std::string& detail) {
  const std::string serial = sensor->context.getDeviceSerialNumber(index);
  sensor->reservation = Reservation::of(serial);
  if (!sensor->reservation || is_claimed(serial)) {
    detail = serial;
    return IN_USE;
  }
  sensor->pipeline = new libfreenect2::DumpPacketPipeline;
  libfreenect2::Freenect2Device* device = sensor->context.openDevice(index, sensor->pipeline);
  sensor->device = device;
  detail = error_log().take();
  if (!device) return FAILED;
  // After a reset libfreenect2 may list the sensors again, and open the same index.
  if (device->getSerialNumber() != serial) {
    detail = "sensor " + device->getSerialNumber() + " answered for " + serial;
    return FAILED;
  }
  device->setIrAndDepthFrameListener(&sensor->queue);
  device->setColorFrameListener(&sensor->queue);
  if (device->startStreams(color, true)) return OK;
  detail = error_log().take();
  // The colour transfers are in flight, and only a started sensor cancels them before it frees
  // them. If it does not even start without streams, it is safer never to close it.
  if (color && detail.find("submi") != std::string::npos && !device->startStreams(false, false)) {
    sensor.release()->reservation.reset();
  }
  return FAILED;
}

// Finds the sensor with this serial, or the only one if the serial is empty, and starts it.
Status start(std::unique_ptr<Sensor>& sensor, const std::string& serial, bool color,
             std::string& detail) {
  const int count = sensor->context.enumerateDevices();
  int index = serial.empty() && count == 1 ? 0 : -1;
  for (int i = 0; i < count; ++i) {
    const std::string found = sensor->context.getDeviceSerialNumber(i);
    detail += (i ? ", " : "") + found;
    if (found == serial) index = i;
  }
  Status status = count == 0 ? NO_SENSOR : serial.empty() ? AMBIGUOUS : OTHER_SERIAL;
  if (index >= 0) status = start_listed(sensor, index, color, detail);
  if (status == OK) return status;
  const std::string errors = error_log().take();
  if ((detail + errors).find("LIBUSB_ERROR_ACCESS") != std::string::npos) status = NO_PERMISSION;
  if (status == NO_SENSOR || status == NO_PERMISSION) detail += errors;
  return status;
}

}  // namespace

extern "C" {

int k2_abi_version() { return 3; }

// Opens a sensor and starts its streams. `text` gets its serial, or the failure's detail.
int k2_start(const char* serial, const Color* color, void** handle, char* text, size_t text_size) {
  // Sensors start one at a time, because they share the error log. The timeout keeps a start that
  // hangs from blocking the others.
  static std::timed_mutex one_at_a_time;
  std::unique_lock<std::timed_mutex> lock(one_at_a_time, std::chrono::seconds(START_LOCK_TIMEOUT_S));
  std::string detail;
  Status status = FAILED;
  try {
    error_log().take();
    std::unique_ptr<Sensor> sensor(new Sensor);
    status = start(sensor, serial, color->mode != Color::OFF, detail);
    if (status == OK) {
      detail = sensor->device->getSerialNumber();
      *handle = sensor.release();
    }
  } catch (const std::exception& error) {
    status = FAILED;
    detail = error.what();
  }
  std::snprintf(text, text_size, "%s", detail.c_str());
  return status;
}

// Sets the exposure and the LEDs of a streaming sensor. A negative level leaves that LED as it is.
int k2_adjust(void* handle, const Color* color, const int* led_levels) {
  return adjust(static_cast<Sensor*>(handle)->device, *color, led_levels, 0) ? OK : NO_EXPOSURE;
}

// Gives the errors logged since the last call. Most libfreenect2 calls report errors only there.
void k2_errors(char* text, size_t text_size) {
  std::snprintf(text, text_size, "%s", error_log().take().c_str());
}

// Gives fx fy cx cy k1 k2 k3 p1 p2, and returns how many bytes of the P0 reply were copied.
size_t k2_calibration(void* handle, float* intrinsics, unsigned char* p0, size_t p0_size) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  const auto ir = sensor->device->getIrCameraParams();
  const float values[] = {ir.fx, ir.fy, ir.cx, ir.cy, ir.k1, ir.k2, ir.k3, ir.p1, ir.p2};
  std::memcpy(intrinsics, values, sizeof values);
  size_t length = 0;
  const unsigned char* reply = sensor->pipeline->getDepthP0Tables(&length);
  if (!reply) return 0;
  if (length > p0_size) length = p0_size;
  std::memcpy(p0, reply, length);
  return length;
}

// Gives the 26 numbers of the colour camera.
void k2_color_calibration(void* handle, float* values) {
  const auto color = static_cast<Sensor*>(handle)->device->getColorCameraParams();
  static_assert(sizeof color == 26 * sizeof(float), "libfreenect2's colour parameters have changed");
  std::memcpy(values, &color, sizeof color);
}

// Returns the size of the next packet or JPEG, or 0 after `timeout_ms`. One that does not fit is
// not copied.
size_t k2_next(void* handle, unsigned char* data, size_t capacity, uint32_t* ticks,
               uint32_t* sequence, int timeout_ms, int* is_color) {
  const Queue::Entry entry = static_cast<Sensor*>(handle)->queue.take(timeout_ms);
  if (!entry.frame) return 0;
  const size_t size = entry.frame->bytes_per_pixel;
  if (size <= capacity) std::memcpy(data, entry.frame->data, size);
  *ticks = entry.frame->timestamp;
  *sequence = entry.frame->sequence;
  *is_color = entry.is_color;
  return size;
}

void k2_close(void* handle) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  sensor->device->close();
  delete sensor;
}

}  // extern "C"
