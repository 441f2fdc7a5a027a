// Declares the part of libfreenect2 that sensor/shim.cpp uses, so that the shim can be compiled
// where the library is not installed. Neither Debian nor conda-forge has a package of it.
// Nothing is defined, and the layouts are not the library's.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

namespace libfreenect2 {

class Logger {
 public:
  enum Level { None, Error, Warning, Info, Debug };
  virtual ~Logger();
  virtual void log(Level level, const std::string& message) = 0;

 protected:
  Level level_;
};

void setGlobalLogger(Logger* logger);

class Frame {
 public:
  enum Type { Color = 1, Ir = 2, Depth = 4 };
  virtual ~Frame();
  size_t bytes_per_pixel;
  unsigned char* data;
  uint32_t timestamp, sequence;
};

class FrameListener {
 public:
  virtual ~FrameListener();
  virtual bool onNewFrame(Frame::Type type, Frame* frame) = 0;
};

class PacketPipeline {};

class DumpPacketPipeline : public PacketPipeline {
 public:
  const unsigned char* getDepthP0Tables(size_t* length);
};

struct LedSettings {
  uint16_t LedId, StartLevel, StopLevel;
};

class Freenect2Device {
 public:
  struct ColorCameraParams {
    float values[26];
  };
  struct IrCameraParams {
    float fx, fy, cx, cy, k1, k2, k3, p1, p2;
  };
  std::string getSerialNumber();
  ColorCameraParams getColorCameraParams();
  IrCameraParams getIrCameraParams();
  void setColorFrameListener(FrameListener* listener);
  void setIrAndDepthFrameListener(FrameListener* listener);
  bool startStreams(bool color, bool depth);
  bool close();
#ifndef BEFORE_0_2_1
  void setColorAutoExposure(float compensation);
  void setColorSemiAutoExposure(float exposure_ms);
  void setColorManualExposure(float exposure_ms, float gain);
  void setLedStatus(LedSettings led);
#endif
};

class Freenect2 {
 public:
  int enumerateDevices();
  std::string getDeviceSerialNumber(int index);
  Freenect2Device* openDevice(int index, const PacketPipeline* pipeline);
};

}  // namespace libfreenect2
